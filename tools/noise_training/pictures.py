"""Simulated cases as the estimator meets them, with the truth beside them."""

from typing import NamedTuple

import numpy as np
import simulator
import torch

from torch_nlm.core.batch import ImageBatch
from torch_nlm.core.inputs import checked_planes, make_batch
from torch_nlm.noise import Auto
from torch_nlm.pipeline import run
from torch_nlm.pipeline.base import Context, Settings

AXES = (3, 4)
# In grey levels: fainter noise doesn't matter.
NEGLIGIBLE = 1.0
BRIGHTNESS_BINS = 16

# Kinds and scenes in which noise and detail are easily mistaken. None is any scene.
HARD = [
    *[("clean", "fine_texture")] * 6,
    *[(kind, "aliased") for kind in ("clean", "clean", "clean", "white")],
    *[(kind, "small_print") for kind in ("clean", "clean", "white", "white", "film", "camera")],
    *[(kind, "fine_texture") for kind in ("white", "camera")],
    *[("camera", None)] * 3,
    *[(kind, "text") for kind in ("white", "compressed", "film", "photons", "uneven", "resampled")],
    *[(kind, "texture") for kind in ("white", "resampled")],
    *[(kind, "native_photograph") for kind in ("white", "white", "clean")],
    *[(kind, "smooth") for kind in ("white", "photons", "clean")],
    ("white", "organ"),
]
UNEVEN = [(kind, None) for kind in ("uneven", "patchy", "patchy", "penumbra")]
LISTS = {
    "hard": HARD,
    "uneven": UNEVEN,
    "cameras": [("camera", None), ("camera", "photograph"), ("camera", None), ("phone", None)],
    "phones": [("phone", None), ("phone", "close_up"), ("phone", "photograph"), ("toned", None)],
    "extremes": [(kind, None) for kind in ("wide", "wide", "wide", "depth", "toned", "unrelated")],
    # These would lose the most if they were taken for noise on a blank scene.
    "textures": [("clean", "fine_texture")],
    "grain": [("luma_grain", None)],
    "thumbnails": [*[("clean", "aliased")] * 5, ("clean", "thumbnail"), ("white", "aliased")],
    "marks": [(kind, "marks") for kind in ("clean", "white", "white", "white", "general")],
    "sparse": [("sparse", None)],
    "registered": [("registered", None)],
    "white": [("white", scene) for scene in ("drawing", "native_photograph", "photograph")],
    "ground": [*[("clean", "ground")] * 4, ("white", "ground")],
}
_NEGATED, _MASKED, _REPEATED = 0.05, 0.05, 0.02


class Shard(NamedTuple):
    """Some cases of one size, from one source."""

    seed: tuple[int, ...]
    source: str
    side: int
    count: int


class Pictures(NamedTuple):
    """Cases with as many channels. The planes are those of `simulator.Case`, in the batch's form
    and units."""

    batch: ImageBatch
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

    def contents(self):
        """Return (B, kinds) flags that say which kinds of noise occur in each case."""
        return torch.tensor([flags(each.split("+")) for each in self.kinds])


def flags(kinds):
    return [kind in kinds for kind in simulator.KINDS]


def simulated(data, shard):
    """Yield the shard's cases, in batches that have one number of channels."""
    photographs, rng = simulator.Photographs(data, "fit"), np.random.default_rng(shard.seed)
    cases = [_case(rng, shard, photographs) for _ in range(shard.count)]
    for channels in sorted({len(case.noisy) for case in cases}):
        yield _batched([case for case in cases if len(case.noisy) == channels], rng)


def _case(rng, shard, photographs):
    def seed():
        return int(rng.integers(2**63))

    if shard.source == "volumes":
        depth = (6, 10, 16, 24)[shard.seed[-1] % 4]
        return simulator.simulate_volume(seed(), (depth, shard.side, shard.side), photographs)
    if shard.source == "stacked":
        return _stacked([simulator.simulate(seed(), shard.side, photographs) for _ in range(2)])
    if shard.source == "alpha":
        kinds, scenes = ("white", "photons", "general"), ("photograph", "smooth")
        return _stacked(
            [
                simulator.simulate(seed(), shard.side, photographs, rng.choice(kinds).item(), s)
                for s in scenes
            ]
        )
    among = getattr(simulator, f"{shard.source.upper()}_KINDS", simulator.COMMON_KINDS)
    choices = LISTS.get(shard.source, [()])
    choice = choices[rng.integers(len(choices))]
    case = simulator.simulate(seed(), shard.side, photographs, *choice, among=among)
    if len(case.noisy) == 1 and rng.random() < _REPEATED:  # A grey picture that was saved as RGB.
        case = _stacked([case] * 3)
    return _negated(case) if rng.random() < _NEGATED else case


def _stacked(cases):
    """Join the channels of cases, as a picture and its alpha or several stains are."""
    names = ("noisy", "clean", "noise", "error", "grey_level")
    planes = {name: torch.cat([getattr(case, name).float() for case in cases]) for name in names}
    kind = "+".join(sorted({case.kind for case in cases}))
    return cases[0]._replace(kind=kind, scored=cases[0].scored & cases[1].scored, **planes)


def _negated(case):
    signed = ("noisy", "clean", "noise", "error")
    return case._replace(**{name: -getattr(case, name).float() for name in signed})


def _batched(cases, rng):
    def planes(name):
        stack = torch.stack([getattr(case, name).float() for case in cases])
        return stack.view(len(cases), -1, *(1, *size)[-3:])

    size = cases[0].scored.shape
    noisy, dims = planes("noisy").squeeze(2), len(size)
    density = rng.uniform(0, 0.25, len(cases)) * (rng.random(len(cases)) < _MASKED)
    mask = torch.tensor(rng.random(noisy[:, :1].shape) < density.reshape(-1, 1, *[1] * dims))
    batch = make_batch(*checked_planes(noisy, dims, mask, "noisy"), dims, ignore_highlights=True)
    batch = run.prepare(batch, Context(Settings(Auto())))[0]
    return Pictures(
        batch,
        *(planes(name) / batch.unit for name in ("clean", "noise", "error", "grey_level")),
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
