"""Simulated cases as the estimator meets them, with the truth beside them."""

from typing import NamedTuple

import numpy as np
import simulator
import torch

from torch_nlm.core.batch import ImageBatch
from torch_nlm.core.inputs import checked_planes, make_batch
from torch_nlm.noise import Auto, blocks
from torch_nlm.pipeline import run
from torch_nlm.pipeline.base import Context, Settings

AXES = (3, 4)
# In grey levels: fainter noise doesn't matter.
NEGLIGIBLE = 1.0
BRIGHTNESS_BINS = 16

# Kinds and scenes in which noise and detail are easily mistaken. None is any scene.
HARD = [
    *[("clean", "fine_texture")] * 4,
    *[(kind, "small_print") for kind in ("clean", "clean", "white", "white", "film", "camera")],
    *[(kind, "fine_texture") for kind in ("white", "camera")],
    *[("camera", None)] * 3,
    *[(kind, "text") for kind in ("white", "compressed", "film", "photons", "uneven", "resampled")],
    *[(kind, "texture") for kind in ("white", "resampled")],
    *[(kind, "native_photograph") for kind in ("white", "clean")],
]
UNEVEN = [(kind, None) for kind in ("uneven", "patchy", "patchy", "penumbra")]
# Those whose loss would be the worst, were they taken for noise on a blank scene.
TEXTURES = [("clean", "fine_texture")]
_NEGATED, _MASKED = 0.05, 0.05


class Shard(NamedTuple):
    """Some cases of one size, from one source: "common", "special", or a list above."""

    seed: tuple[int, ...]
    source: str
    side: int
    count: int


class Pictures(NamedTuple):
    """Cases with as many channels. The planes are those of `simulator.Case`, in the frame's form
    and units, and `clean` is less the blocks' level."""

    frame: ImageBatch
    sample: blocks.Blocks
    clean: torch.Tensor
    noise: torch.Tensor
    error: torch.Tensor
    grey_level: torch.Tensor
    unevenness: torch.Tensor
    scored: torch.Tensor
    kinds: list[str]
    is_toned: torch.Tensor
    may_be_thinned: torch.Tensor

    def are(self, *kinds):
        return torch.tensor([kind in kinds for kind in self.kinds])


def simulated(data, shard):
    """The grey cases, then those in colour."""
    photographs, rng = simulator.Photographs(data, "fit"), np.random.default_rng(shard.seed)
    among = simulator.SPECIAL_KINDS if shard.source == "special" else simulator.COMMON_KINDS
    choices = {"hard": HARD, "uneven": UNEVEN, "textures": TEXTURES}.get(shard.source, [()])
    cases = []
    for index in range(shard.count):
        choice = choices[rng.integers(len(choices))]
        seed = (*shard.seed, index + 1)
        case = simulator.simulate(seed, shard.side, photographs, *choice, among=among)
        cases.append(_negated(case) if rng.random() < _NEGATED else case)
    for channels in (1, 3):
        if alike := [case for case in cases if len(case.noisy) == channels]:
            yield _framed(alike, rng)


def _negated(case):
    signed = ("noisy", "clean", "noise", "error")
    return case._replace(**{name: -getattr(case, name).float() for name in signed})


def _framed(cases, rng):
    def planes(name):
        stack = torch.stack([getattr(case, name).float() for case in cases])
        return stack.view(len(cases), -1, 1, *stack.shape[-2:])

    noisy = planes("noisy")[:, :, 0]
    density = rng.uniform(0, 0.25, len(cases)) * (rng.random(len(cases)) < _MASKED)
    mask = torch.tensor(rng.random(noisy[:, :1].shape) < density.reshape(-1, 1, 1, 1))
    frame = make_batch(*checked_planes(noisy, 2, mask, "noisy"), 2, ignore_highlights=True)
    frame = run.prepare(frame, Context(Settings(Auto())))[0]
    sample = blocks.sample_blocks(frame, AXES)
    clean, *others = (
        planes(name) / frame.unit for name in ("clean", "noise", "error", "grey_level")
    )
    return Pictures(
        frame,
        sample,
        clean - sample.level[..., None, None, None],
        *others,
        planes("unevenness"),
        planes("scored"),
        [case.kind for case in cases],
        torch.tensor([case.is_toned for case in cases]),
        torch.tensor([case.may_be_thinned for case in cases]),
    )


class Bins:
    """Of (B, C, pixels) brightnesses. Half go by rank and half by value, so that a few bright
    cells get bins of their own."""

    def __init__(self, clean, knots):
        by_rank = clean[..., :: clean.shape[-1] // 500 | 1].quantile(
            torch.linspace(0.03, 0.97, BRIGHTNESS_BINS - 6), -1
        )
        by_value = torch.lerp(knots[..., :1], knots[..., -1:], torch.linspace(0.1, 0.9, 5))
        edges = torch.cat([by_rank.movedim(0, -1), by_value], -1).sort(-1).values
        self.index = torch.searchsorted(edges, clean.contiguous())

    def totals(self, values):
        zeros = values.new_zeros(*self.index.shape[:2], BRIGHTNESS_BINS)
        return zeros.scatter_add_(-1, self.index, values.expand_as(self.index))

    def at_pixels(self, per_bin):
        return per_bin.gather(-1, self.index)


def lopsided(error):
    """Reading too much costs a little more than too little. Both cost more when they are large."""
    return torch.maximum(1.05 * error, -0.95 * error) + 0.2 * error.square().clamp_max(4)
