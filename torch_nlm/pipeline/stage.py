"""What a stage of the one call is, and what the stages share."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import ops
from ..core.batch import ImageBatch, has_any
from ..core.choices import Quality
from ..core.filter import Filter, Fit
from ..core.tiling import can_overwrite
from ..noise.estimate import NoiseEstimate
from ..noise.models import NoiseModel

# All that a fit has measured, by name: the noise, each stage that applies, and the record of each
# branch, in which a stage runs those after it once more. Every tensor has a row for each image.
Record = dict[str, Any]
NOISE = "noise"


@dataclass(frozen=True)
class Settings:
    """What the user has chosen. The filter is either a `quality` level or a `denoiser`."""

    model: NoiseModel
    quality: Quality | None = None
    denoiser: Fit | None = None
    fixed_weights: bool = False
    include_input: bool = True
    strength: float = 1.0
    may_separate: bool = True
    may_project: bool = True


@dataclass
class Findings:
    """What `analyze` needs of a run besides its output.

    Attributes:
        white: The frame that the filter got.
        choices: What the filter reports of itself.
        fitted: The filter that `Settings.denoiser` gave, which a second run has to use again.
    """

    white: ImageBatch | None = None
    choices: dict[str, Tensor] = field(default_factory=dict)
    fitted: Filter | None = None


@dataclass(frozen=True)
class Context:
    """One run of the stages.

    Attributes:
        fits: Whether a stage that the record lacks is measured and added. If not, it is skipped.
        is_shared: Whether the record is being made for other images. It then holds the same
            tensors whatever the data, even those of stages that have nothing to do.
    """

    settings: Settings
    record: Record
    fits: bool
    is_shared: bool = False
    findings: Findings | None = None

    @property
    def noise(self) -> NoiseEstimate | None:
        """None if the noise is white and of the frame's sigma."""
        return self.record.get(NOISE)

    def needs(self, effect: Tensor) -> bool:
        """Whether work has to be done that changes nothing if `effect` is zero."""
        return self.is_shared or has_any(effect)

    def takes(self, branch: str, share: Tensor, *, is_new: bool) -> bool:
        """Whether a branch is run, which costs a whole run of the filter. A shared fit is worth a
        wait for a GPU, to leave out one that has no share."""
        if not is_new:
            return branch in self.record
        return bool(share.any()) if self.is_shared else has_any(share)

    def branch(self, name: str, *, reports: bool = False, **settings: Any) -> "Context":
        if self.fits and name not in self.record:
            self.record[name] = {}
        return replace(
            self,
            settings=replace(self.settings, **settings),
            record=self.record[name],
            findings=self.findings if reports else None,
        )


class Halo(NamedTuple):
    """How far an output pixel looks, and the period of the grids that it depends on. In pixels."""

    reach: int = 0
    period: int = 1

    def then(self, other: "Halo") -> "Halo":
        return Halo(self.reach + other.reach, math.lcm(self.period, other.period))

    def start_for(self, first: int) -> int:
        """Where a piece has to start, for its output to be right from this pixel on."""
        return max(first - self.reach, 0) // self.period * self.period

    def beside(self, other: "Halo") -> "Halo":
        return Halo(max(self.reach, other.reach), math.lcm(self.period, other.period))


# The stages after one: what they make of a frame, and their footprint under a record.
Rest = Callable[[ImageBatch, Context], Tensor]
RestHalo = Callable[[Record], Halo]


@dataclass(frozen=True, kw_only=True)
class Stage:
    """A step toward the filter, and its inverse. A subclass's fields are what it has measured.

    Only `measure` and `calibrated` may look at the whole image. The rest is local, with no branch
    on the data. A stored fit holds the fields by name, so they can't be renamed.

    Attributes:
        is_active: (B,): False where it changes nothing, which lets a CPU skip it. None is True.
    """

    is_active: Tensor | None = None

    @classmethod
    def measure(cls, batch: ImageBatch, context: Context) -> "Stage | None":
        """None if it has no part in this call."""
        return cls()

    def forward(self, batch: ImageBatch) -> ImageBatch:
        return batch

    def calibrated(self, before: ImageBatch, after: ImageBatch, output: Tensor) -> "Stage":
        """With what can be measured only once the later stages have made `output` of `after`."""
        return self

    def inverse(self, before: ImageBatch, after: ImageBatch, output: Tensor) -> Tensor:
        """From the denoised image of `after` to that of `before`. May overwrite `output`."""
        return output

    def applied(self, change: Callable[..., Tensor], image: Tensor, *arguments: Any) -> Tensor:
        """A pointwise change, on which a GPU spends nothing where the stage isn't active."""
        if self.is_active is None or image.is_cpu:
            return change(image, *arguments)
        return _if_active(self.is_active.to(image.dtype), change, image, *arguments)

    def halo(self, record: Record, rest: RestHalo) -> Halo:
        """With that of the later stages."""
        return rest(record)

    def run(
        self, batch: ImageBatch, context: Context, rest: Rest, *, is_new: bool
    ) -> tuple["Stage", Tensor]:
        """The stage as it is to be recorded, and the denoised image. A stage that doesn't run the
        rest exactly once overrides this."""
        stepped = self.forward(batch)
        output = rest(stepped, context)
        stage = self.calibrated(batch, stepped, output) if is_new else self
        return stage, stage.inverse(batch, stepped, output)


@ops.pointwise
def _if_active(
    is_active: Tensor, change: Callable[..., Tensor], image: Tensor, *arguments: Any
) -> Tensor:
    return torch.where(is_active > 0, change(image, *arguments), image)


def only_if(
    share: Tensor, batch: ImageBatch, context: Context
) -> contextlib.AbstractContextManager[None]:
    """For a branch, whose result and record may be anything if a GPU skips it."""
    if context.is_shared or not (can_overwrite(batch.image) and can_overwrite(batch.sigma)):
        return contextlib.nullcontext()
    return ops.only_if_any(share, batch.image.dtype)


def changed(record: Record, change: Callable[[Tensor], Tensor]) -> Record:
    """A copy with `change` made to every tensor."""
    return {
        name: changed(part, change)
        if isinstance(part, dict)
        else replace(part, **{key: change(each) for key, each in tensors_of(part).items()})
        for name, part in record.items()
    }


def tensors_of(part: Any) -> dict[str, Tensor]:
    """Of a stage, or of the noise."""
    every = {field.name: getattr(part, field.name) for field in fields(part)}
    return {name: tensor for name, tensor in every.items() if tensor is not None}


def per_image(each: Tensor) -> Tensor:
    """(B,) as (B, 1, 1, 1, 1)."""
    return each.view(-1, 1, 1, 1, 1)


def any_per_image(effect: Tensor) -> Tensor:
    return effect.flatten(1).any(1)
