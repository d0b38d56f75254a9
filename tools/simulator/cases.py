"""A scene, a degradation and perhaps a blemish, drawn together."""

from typing import NamedTuple

import numpy as np
import torch

from . import degradations, scenes
from .fields import as_bytes, chance, coordinates, log_uniform, normal, pick

# How often each scene is drawn, in the order of `scenes.SCENES`: photograph, native photograph,
# close-up, thumbnail, text, drawing, cells, tissue, texture.
_ANY = (30, 8, 18, 8, 8, 8, 8, 6, 4)
_CLEAN = (14, 14, 5, 18, 10, 8, 5, 12, 14)
_CAMERA = (18, 0, 56, 0, 8, 12, 0, 3, 3)
_MICROSCOPE = (22, 0, 16, 2, 2, 4, 46, 6, 2)
_BODY = (20, 0, 28, 0, 0, 25, 12, 15, 0)

# Per kind: how often it is drawn, how often in colour, and its scenes.
KINDS = {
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
BLEMISHES = ("bars", "cut-out", "hot pixels", "quiet strip")
_BLEMISHED, _OVEREXPOSED = 0.2, 0.06


class Case(NamedTuple):
    """(C, H, W) tensors, from 0 to 255.

    Attributes:
        noise: Another draw of the random part of `noisy`, before any final clipping.
        unevenness: (1, H, W): the factor by which that varies over the frame.
        scored: (H, W): False in the blemish.
    """

    kind: str
    scene: str
    blemish: str | None
    noisy: torch.Tensor
    clean: torch.Tensor
    noise: torch.Tensor
    unevenness: torch.Tensor
    scored: torch.Tensor


def simulate(seed, side, photographs, kind=None, scene=None):
    """The same case for the same arguments."""
    rng = np.random.default_rng(seed)
    kind = kind or _drawn(rng, list(KINDS), [row[0] for row in KINDS.values()])
    _, in_colour, frequencies = KINDS[kind]
    name = scene or _drawn(rng, list(scenes.SCENES), frequencies)
    scene = scenes.render(name, rng, side, photographs, 3 if chance(rng, in_colour) else 1)
    is_overexposed = chance(rng, _OVEREXPOSED)
    if is_overexposed:
        scene = scene * np.float32(rng.uniform(1.2, 1.9))
    elif chance(rng, 0.25):  # dull or dark
        contrast = rng.uniform(0.25, 1)
        scene = np.float32(contrast) * scene + np.float32(rng.uniform(0, 1 - contrast))

    process = getattr(degradations, kind)(rng, scene)
    noisy, clean = process.shoot().astype(np.float32), process.clean
    noise = (noisy - process.shoot()) / np.sqrt(2)
    blemish, scored = None, np.ones((side, side, 1), bool)
    if chance(rng, _BLEMISHED):
        blemish = pick(rng, BLEMISHES[:2] if kind == "clean" else BLEMISHES)
        noisy, scored = _blemished(rng, blemish, noisy, float(noise.std()))
    if process.is_bytes:
        noisy, clean = as_bytes(noisy), clean.clip(0, 255)
    unevenness = np.ones_like(scored) if process.unevenness is None else process.unevenness
    planes = (noisy, *(np.float32(array) for array in (clean, noise, unevenness)), scored)
    *tensors, scored = (torch.tensor(array.transpose(2, 0, 1).copy()) for array in planes)
    return Case(kind, name, blemish, *tensors, scored[0])


def _drawn(rng, options, frequencies):
    return options[rng.choice(len(options), p=np.array(frequencies) / sum(frequencies))]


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
    else:
        kept = across > rng.uniform(-0.9, -0.6)
        fill = rng.uniform(5, 250) + rng.uniform(0.03, 0.15) * sigma * normal(rng, noisy.shape)
    return np.where(kept, noisy, fill).astype(np.float32), kept
