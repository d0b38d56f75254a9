"""The one call, as a list of stages. Each is the file of its name in stages/.

A frame goes forward through them until one filters it, and the output comes back through their
inverses. Fitting and applying are the same walk: a fit measures each stage as it gets there.
"""

import functools
import importlib

import torch
from torch import Tensor

from ..core.batch import ImageBatch
from .stage import NOISE, Context, Halo, Record, Settings, Stage

# From any noise to white noise, of one sigma at each place.
WHITENING = (
    "holes",
    "projecting",
    "measuring",
    "outliers",
    "toning",
    "clipping",
    "magnitude",
    "projecting_magnitudes",
    "sigma",
    "light",
    "stabilising",
    "balancing",
    "grain",
    "mapping",
    "strength",
    "blotches",
)
# The filter for white noise.
FILTERING = (
    "thinning",
    "wrapped",
    "separating",
    "slices",
    "flattening",
    "rotation",
    "quality",
)

STAGES: dict[str, type[Stage]] = {
    name: importlib.import_module(f"{__package__}.stages.{name}").STAGE
    for name in (*WHITENING, *FILTERING)
}

# Under this strength most of the noise stays, and the inverses would correct it for biases that
# only a mean has. So the whole change fades, down to none.
_FADING_STRENGTH = 0.5


def denoise(batch: ImageBatch, context: Context) -> Tensor:
    """The frame's denoised image."""
    return faded(batch, walk(tuple(STAGES), batch, context), context.settings)


def faded(batch: ImageBatch, output: Tensor, settings: Settings) -> Tensor:
    fraction = settings.strength / _FADING_STRENGTH
    return output if fraction >= 1 else torch.lerp(batch.image, output, fraction)


def walk(names: tuple[str, ...], batch: ImageBatch, context: Context) -> Tensor:
    """Through these stages."""
    name, rest = names[0], functools.partial(walk, names[1:])
    findings = context.findings
    if findings is not None and findings.white is None and name in FILTERING:
        findings.white = batch
    is_new = context.fits and name not in context.record
    stage = STAGES[name].measure(batch, context) if is_new else context.record.get(name)
    if stage is None:
        return rest(batch, context)
    if stage.is_active is None or context.needs(stage.is_active):
        stage, output = stage.run(batch, context, rest, is_new=is_new)
    else:
        output = rest(batch, context)
    if is_new:
        context.record[name] = stage
    return output


def halo(record: Record, names: tuple[str, ...] | None = None) -> Halo:
    """Of the stages that are active in a record. It waits for a GPU."""
    names = tuple(STAGES) if names is None else names
    if not names:
        return Halo()
    stage, rest = record.get(names[0]), functools.partial(halo, names=names[1:])
    if stage is None or not (stage.is_active is None or stage.is_active.any()):
        return rest(record)
    return stage.halo(record, rest)


def for_given_sigma(record: Record) -> Record:
    """The part that still holds if the noise is another, and white."""
    holds = {"projecting", "projecting_magnitudes", "holes", "clipping", "strength"}
    rests_on_noise = {NOISE, *WHITENING, "thinning"} - holds
    return {name: part for name, part in record.items() if name not in rests_on_noise}
