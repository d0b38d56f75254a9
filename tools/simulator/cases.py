"""A scene, a degradation and perhaps a blemish, drawn together."""

from typing import NamedTuple

import numpy as np
import torch

from . import compression, degradations, family, instruments, scenes, specimens
from .fields import as_bytes, chance, coordinates, log_uniform, normal, pick, smooth_field

# How often each scene is drawn, in the order of `scenes.SCENES`: photograph, native photograph,
# close-up, thumbnail, text, drawing, cells, tissue, texture. Those of `scenes.DECEPTIVE` may
# follow: small print, fine texture, aliased, smooth, organ, ground, marks.
_ANY = (30, 8, 18, 8, 8, 8, 8, 6, 4)
_CLEAN = (14, 14, 5, 18, 10, 8, 5, 12, 14)
_CAMERA = (18, 0, 56, 0, 8, 12, 0, 3, 3)
_MICROSCOPE = (22, 0, 16, 2, 2, 4, 46, 6, 2)
_BODY = (20, 0, 28, 0, 0, 25, 12, 15, 0)
_WIDE = (22, 6, 18, 5, 5, 7, 10, 6, 3, 1, 2, 3, 10, 2)
_DIM = (6, 0, 14, 0, 1, 4, 22, 8, 2, 0, 0, 0, 43, 0)
_ORGAN = (*[0] * 13, 1)

# Per kind: how often it is drawn, how often in colour, and its scenes.
COMMON_KINDS = {
    "clean": (19, 0.55, _CLEAN),
    "white": (20, 0.4, _ANY),
    "uneven": (7, 0.3, _ANY),
    "photons": (12, 0.2, _MICROSCOPE),
    "starry": (3, 0.2, _MICROSCOPE),
    "camera": (25, 0.9, _CAMERA),
    "compressed": (5, 0.5, _ANY),
    "resampled": (5, 0.4, _ANY),
    "film": (6, 0.35, _CAMERA),
    "back_projected": (3, 0, _BODY),
    "magnitude": (3, 0, _BODY),
    "speckle": (4, 0.1, _MICROSCOPE),
    "mosaic": (1, 1, _CAMERA),
}
# These are drawn only on request.
SPECIAL_KINDS = {
    "phone": (14, 0.95, _CAMERA),
    "toned": (4, 0.4, _CAMERA),
    "wide": (12, 0.5, _ANY),
    "depth": (3, 0, _BODY),
    "render": (6, 0.5, _BODY),
    "penumbra": (6, 0.3, _BODY),
    "patchy": (9, 0.3, _ANY),
    "streaked": (9, 0.3, _ANY),
    "ultrasound": (9, 0, _BODY),
    "dithered": (4, 0.3, _CAMERA),
    "unrelated": (10, 1, _MICROSCOPE),
}
# These are the wide family, and the kinds whose scenes are faint or textured.
WIDE_KINDS = {
    "general": (45, 0.3, _WIDE),
    "faint": (20, 0.1, _DIM),
    "multiplied": (15, 0.1, _DIM),
    "scanner": (8, 0, _ORGAN),
    "coded": (12, 0.4, _ANY),
}
# These are easily taken for a part of the scene.
DECEPTIVE_KINDS = {
    "luma_grain": (1, 0.9, _CAMERA),
    "sparse": (1, 0.3, _DIM),
    "registered": (1, 0.1, _DIM),
}
KINDS = COMMON_KINDS | SPECIAL_KINDS | WIDE_KINDS | DECEPTIVE_KINDS
# For volumes, these say how often each specimen and each kind of noise is drawn.
_SPECIMENS = {"smooth": 45, "organ": 30, "phantom": 25}
_IN_VOLUMES = {"white": 25, "general": 25, "faint": 20, "multiplied": 10, "scanner": 15, "clean": 5}
BLEMISHES = ("bars", "cut-out", "hot pixels", "quiet strip")
SPECIAL_BLEMISHES = ("bars", "hot pixels", "holes", "holes", "atlas")
_BLEMISHED, _OVEREXPOSED = 0.2, 0.06


class Case(NamedTuple):
    """(C, H, W) tensors, from 0 to 255 unless `grey_level` says otherwise.

    Attributes:
        noise: The random part of `noisy`, from its difference to another shot.
        error: `noisy` less `clean`. Both are from before any blemish and final clipping.
        unevenness: (1, H, W): the factor by which the noise varies over the frame.
        grey_level: The change that is as visible there as one of 1 in 255.
        scored: (H, W): False in the blemish.
        is_toned: Whether a tone curve has moved the mean of `noisy` away from `clean`.
        may_be_thinned: Whether the noise is of a kind whose grains can be long.
    """

    kind: str
    scene: str
    blemish: str | None
    noisy: torch.Tensor
    clean: torch.Tensor
    noise: torch.Tensor
    error: torch.Tensor
    unevenness: torch.Tensor
    grey_level: torch.Tensor
    scored: torch.Tensor
    is_toned: bool
    may_be_thinned: bool


def simulate(seed, side, photographs, kind=None, scene=None, among=COMMON_KINDS):
    """The same case for the same arguments. Without a `kind`, one is drawn from `among`."""
    rng = np.random.default_rng(seed)
    kind = kind or _drawn(rng, list(among), [row[0] for row in among.values()])
    _, in_colour, frequencies = KINDS[kind]
    name = scene or _drawn(rng, [*scenes.SCENES, *scenes.DECEPTIVE], frequencies)
    scene = scenes.render(name, rng, side, photographs, 3 if chance(rng, in_colour) else 1)
    is_overexposed = chance(rng, _OVEREXPOSED)
    if is_overexposed:
        scene = scene * np.float32(rng.uniform(1.2, 1.9))
    elif chance(rng, 0.25):  # dull or dark
        contrast = rng.uniform(0.25, 1)
        scene = np.float32(contrast) * scene + np.float32(rng.uniform(0, 1 - contrast))

    if kind == "unrelated":
        process = _unrelated(rng, scene, photographs)
    else:
        process = _process(kind, rng, scene)
    return _case(rng, kind, name, process, _BLEMISHED / (4 if kind in WIDE_KINDS else 1))


def simulate_volume(seed, size, photographs):
    """Return a case whose tensors are (1, D, H, W). Some are a photograph that drifts."""
    rng = np.random.default_rng(seed)
    kind, name = (
        _drawn(rng, list(each), list(each.values())) for each in (_IN_VOLUMES, _SPECIMENS)
    )
    if chance(rng, 0.15):
        name, drift = "photograph", rng.integers(-1, 2, 2)
        picture = scenes.render(name, rng, max(size[1:]), photographs, 1)[: size[1], : size[2]]
        scene = np.stack([np.roll(picture, at * drift, (0, 1)) for at in range(size[0])])
    else:
        scene = getattr(specimens, name)(rng, size)
    if kind == "clean":
        process = degradations.Process(255 * scene, lambda: 255 * scene, False)
    else:
        process = _process(kind, rng, scene)
    return _case(rng, kind, name, process, 0)


def _process(kind, rng, scene):
    modules = (degradations, instruments, family, compression)
    return next(getattr(each, kind) for each in modules if hasattr(each, kind))(rng, scene)


def _case(rng, kind, name, process, blemished):
    noisy, clean = process.shoot().astype(np.float32), process.clean
    noise, error = (noisy - process.shoot()) / np.sqrt(2), noisy - clean
    blemish, scored = None, np.ones((*clean.shape[:-1], 1), bool)
    if chance(rng, blemished):
        options = SPECIAL_BLEMISHES if kind in SPECIAL_KINDS else BLEMISHES
        blemish = pick(rng, options[:2] if kind == "clean" else options)
        noisy, scored = _blemished(rng, blemish, noisy, float(noise.std()))
    if process.is_bytes:
        noisy, clean = as_bytes(noisy), clean.clip(0, 255)
    unevenness = np.broadcast_to(process.unevenness, scored.shape)
    floats = (clean, noise, error, unevenness, np.broadcast_to(process.grey_level, clean.shape))
    planes = (noisy, *(np.float32(array) for array in floats), scored)
    *tensors, scored = (torch.from_numpy(np.moveaxis(array, -1, 0).copy()) for array in planes)
    return Case(kind, name, blemish, *tensors, scored[0], process.is_toned, process.may_be_thinned)


def _unrelated(rng, scene, photographs):
    """Channels with their own scenes, noise and units, as stains or an alpha channel have."""

    def other():
        name = _drawn(rng, list(scenes.SCENES), _MICROSCOPE)
        return scenes.render(name, rng, len(scene), photographs, 1)

    parts = [scene[..., :2], other()] if chance(rng, 0.4) else [scene[..., :1], other(), other()]
    kinds = [degradations.white, degradations.photons, degradations.photons, degradations.speckle]
    processes = [pick(rng, kinds[: 4 - (i > 0)])(rng, part) for i, part in enumerate(parts)]
    if chance(rng, 0.2):
        processes[-1] = degradations.clean(rng, parts[-1])
    units = [np.full(part.shape, pick(rng, [1, log_uniform(rng, 1e-3, 1e3)])) for part in parts]
    unit = np.float32(np.dstack(units))

    def shoot():
        return unit * np.dstack([process.shoot() for process in processes])

    picture = unit * np.dstack([process.clean for process in processes])
    return degradations.Process(picture, shoot, False, grey_level=unit)


def _drawn(rng, options, frequencies):
    return options[rng.choice(len(frequencies), p=np.array(frequencies) / sum(frequencies))]


def _blemished(rng, blemish, noisy, sigma):
    """The picture with the blemish, and where it is as it was."""
    rows, columns = coordinates(len(noisy))
    across = pick(rng, [rows, columns])
    fill = pick(rng, [0, 0, 255, rng.uniform(0, 255)])
    if blemish == "bars":
        kept = np.abs(across) < rng.uniform(0.5, 0.92)
    elif blemish == "cut-out":
        kept = np.hypot(rows, columns * rng.uniform(0.8, 1.3)) < rng.uniform(0.6, 1.05)
    elif blemish == "hot pixels":
        kept = rng.random(rows.shape) > log_uniform(rng, 3e-4, 0.05)
        either = 255 * (rng.random(rows.shape) < 0.5)
        fill = pick(rng, [255, either, 255 * np.exp(rng.uniform(0, 5, rows.shape))])
    elif blemish == "holes":
        blobs = smooth_field(rng, len(noisy), len(noisy) // int(rng.integers(4, 16)))
        kept, fill = (blobs < rng.uniform(0.8, 2)) & (rng.random(rows.shape) > 0.02), 0
    elif blemish == "atlas":
        pitch, place = int(rng.integers(20, 60)), np.arange(len(noisy))
        inside = place % pitch < pitch * rng.uniform(0.6, 0.93, len(noisy))[place // pitch]
        kept, fill = (inside[:, None] & inside)[..., None], 0
    else:
        kept = across > rng.uniform(-0.9, -0.6)
        fill = rng.uniform(5, 250) + rng.uniform(0.03, 0.15) * sigma * normal(rng, noisy.shape)
    return np.where(kept, noisy, fill).astype(np.float32), kept
