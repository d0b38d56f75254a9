"""The fits that a release records. Together they use every correction that a fit can hold."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from support import noisy, phantom, photo, rand, randn, with_camera_noise
from torch.nn.functional import avg_pool2d

import torch_nlm as nlm


class Case(NamedTuple):
    """`module` makes an unfitted module, and `degrade` adds noise to `clean` for a given seed."""

    module: Callable
    clean: Callable
    degrade: Callable
    sigma: float | None = None


def grey():
    return photo("camera", 96, 100, 180)


def colour():
    return photo("astronaut", 72, 90, 170)


def unrelated_channels():
    return torch.cat([photo(name, 64) for name in ("camera", "coins", "moon")])


def bands():
    spectra = (torch.linspace(0, 3, 12)[:, None] + torch.arange(3)).sin().abs()
    return torch.einsum("bc,chw->bhw", spectra / 2, photo("astronaut", 40, 90, 190))


def thick_slices():
    return torch.stack([photo("camera", 48, 40 * i, 200)[0] for i in range(8)])


def pan():
    return torch.stack([photo("camera", 48, 100, 180 + 2 * i) for i in range(6)])


def white(clean, seed):
    return noisy(clean, 0.06, seed)


def faint(clean, seed):
    return noisy(clean, 0.008, seed)


def photons(peak):
    return lambda clean, seed: torch.poisson(peak * clean, torch.manual_seed(seed)) / peak


def correlated(side):
    def degrade(clean, seed):
        channels, height, width = clean.shape
        noise = randn(channels, height + side - 1, width + side - 1, seed=seed)
        return clean + 0.05 * side * avg_pool2d(noise, side, 1)

    return degrade


def clipped(clean, seed):
    return noisy(clean, 0.15, seed).clamp(0, 1)


def tone_mapped(clean, seed):
    return noisy(clean**2.2, 0.03, seed).clamp_min(0) ** (1 / 2.2)


def unequal_channels(clean, seed):
    return clean + torch.tensor([0.1, 0.03, 0.06])[:, None, None] * randn(*clean.shape, seed=seed)


def rician(clean, seed):
    return torch.hypot(noisy(clean, 0.08, seed), 0.08 * randn(*clean.shape, seed=seed + 100))


def depth_with_holes():
    return (0.4 + 0.5 * grey()) * (avg_pool2d(rand(1, 104, 104), 9, 1) < 0.53)


def outside_holes(clean, seed):
    return noisy(clean, 0.03, seed) * (clean > 0)


def level(quality, **options):
    return lambda: nlm.Denoise(quality, **options)


CASES = {
    "fast": Case(level("fast"), grey, white),
    "balanced": Case(level("balanced"), grey, white),
    "best": Case(level("best"), grey, white),
    "camera, fast": Case(level("fast"), colour, with_camera_noise),
    "camera, balanced": Case(level("balanced"), colour, with_camera_noise),
    "camera, best": Case(level("best"), colour, with_camera_noise),
    "given sigma": Case(level("balanced"), grey, white, sigma=0.06),
    "faint noise": Case(level("fast"), grey, faint),
    "photons": Case(level("balanced"), grey, photons(30)),
    "few photons": Case(level("balanced"), grey, photons(1.5)),
    "coarse noise": Case(level("balanced"), grey, correlated(5)),
    "clipping": Case(level("fast"), grey, clipped),
    "tone curve": Case(level("fast"), lambda: 0.6 * grey() + 0.1, tone_mapped),
    "unequal channels": Case(level("fast"), colour, unequal_channels),
    "unrelated channels": Case(level("balanced"), unrelated_channels, white),
    "holes": Case(level("fast"), depth_with_holes, outside_holes),
    "rician": Case(level("fast", noise="rician"), grey, rician),
    "bands": Case(level("balanced"), bands, white),
    "rician bands": Case(level("fast", noise="rician"), bands, rician),
    "volume": Case(level("balanced", spatial_dims=3), lambda: phantom(24), white),
    "thick slices": Case(level("fast", spatial_dims=3), thick_slices, white),
    "WithNoise": Case(lambda: nlm.WithNoise(nlm.NLM(5, 11)), grey, photons(30)),
    "transform": Case(lambda: nlm.transforms.Denoise("fast"), grey, white),
    "video": Case(lambda: nlm.DenoiseVideo("balanced"), pan, white),
}
# These are also stored as whole pickled modules.
PICKLED = ("camera, balanced", "WithNoise", "transform", "video")


def fitted(case):
    samples = [case.degrade(case.clean().float(), seed) for seed in range(1, 9)]
    module = case.module()
    return module.fit(samples) if case.sigma is None else module.fit(samples, case.sigma)


def unseen_pair(case):
    """Return a clean image and a noisy one that the fit has not seen, rounded to save space."""
    clean = case.clean().float()
    return clean.half(), case.degrade(clean, 0).half()
