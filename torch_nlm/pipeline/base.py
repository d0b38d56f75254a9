"""The interface of a transform, and the state that the steps of one call share."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from typing import Any, ClassVar, TypeVar

from torch import Tensor

from .. import ops
from ..core.batch import ImageBatch
from ..core.choices import OutlierChoice, Quality
from ..core.filter import Filter, Fit
from ..core.tiling import Halo
from ..noise.estimate import NoiseEstimate, Trait
from ..noise.models import NoiseModel

# Nested dicts of tensors, each of which has one row for each image.
Tree = dict[str, Any]
Measurements = dict[str, Tensor]
_Kind = TypeVar("_Kind", bound="Transform")


@dataclass(frozen=True)
class Settings:
    """What the user has chosen. The filter is either a `quality` level or a `denoiser`.

    `widest_search` limits the window of the first pass, where the result is only a pilot.
    """

    model: NoiseModel
    quality: Quality | None = None
    denoiser: Fit | None = None
    fixed_weights: bool = False
    include_input: bool = True
    strength: float = 1.0
    may_use_subspace: bool = True
    outliers: OutlierChoice = "remove"
    widest_search: int | None = None


@dataclass
class Report:
    """What `analyze` needs to know about a run, besides its output.

    Attributes:
        white: The batch that the filter received.
        choices: What the filter reports about itself.
        is_outlier: (B, C, D, H, W): the values that were replaced, or None if none were.
        fitted: The filter that `Settings.denoiser` returned, which a second run must use again.
    """

    white: ImageBatch | None = None
    choices: dict[str, Tensor] = field(default_factory=dict)
    is_outlier: Tensor | None = None
    fitted: Filter | None = None


@dataclass(frozen=True)
class Transform:
    """An invertible change that brings the noise closer to white noise of one level.

    The fields of a subclass are its parameters, with one row for each image. Only `measure` and
    `calibrate` may look at the whole image. `forward` and `inverse` must be local.

    Attributes:
        needed_for: If this is set, the transform is skipped unless the noise has this trait.
        stored: The names of what it measures. A fit stores these, so they can't be renamed.
        is_tied_to_noise: Whether a given sigma makes a fit's copy of it obsolete.
        restores_input: Whether `inverse` puts back a part of what the filter removed. A video
            does not need that where other frames show the same scene.
    """

    needed_for: ClassVar[Trait | None] = None
    stored: ClassVar[tuple[str, ...]] = ()
    is_tied_to_noise: ClassVar[bool] = True
    restores_input: ClassVar[bool] = False

    @classmethod
    def measure(cls, batch: ImageBatch, context: "Context") -> Measurements | None:
        """Measure what the noise estimate does not tell. Return None to skip the transform."""
        return {}

    @classmethod
    def create(cls: type[_Kind], context: "Context", measured: Measurements) -> _Kind | None:
        """Derive the parameters. Return None if the transform would change nothing."""
        return cls(**measured)

    def forward(self, batch: ImageBatch) -> ImageBatch:
        return batch

    def calibrate(self, before: ImageBatch, after: ImageBatch, output: Tensor) -> Measurements:
        """Return new values for the fields that can be measured only from the filter's output."""
        return {}

    def inverse(self, before: ImageBatch, after: ImageBatch, output: Tensor) -> Tensor:
        """Map the denoised image of `after` to that of `before`. It may overwrite `output`."""
        return output

    def halo(self, axis: int) -> Halo:
        """Return how far `forward` and `inverse` look along an axis of the batch, in total."""
        return Halo()


@dataclass
class Context:
    """All that is known about one batch. Whatever is missing is measured when it is first needed.

    Attributes:
        noise: None until it is estimated, and for good if the batch's sigma was given.
        traits: The ways in which that noise departs from white noise of one level.
        transforms: The transforms that have been considered. Those that are idle map to None.
        calibration: What those transforms have measured, by the names in their `stored`.
        uncalibrated: The transforms whose `calibrate` has yet to run.
        weights: The filter's basis and weights. The tree has a subtree for each of its branches.
        is_fitting: Whether a fit is being made. It must hold the same tensors whatever the noise
            is, so that `DistributedDataParallel` can broadcast it, and so nothing is skipped.
    """

    settings: Settings
    noise: NoiseEstimate | None = None
    traits: frozenset[Trait] = frozenset()
    transforms: dict[type[Transform], Any] = field(default_factory=dict)
    calibration: Measurements = field(default_factory=dict)
    uncalibrated: list[type[Transform]] = field(default_factory=list)
    weights: Tree = field(default_factory=dict)
    is_fitting: bool = False
    report: Report | None = None

    @property
    def known_noise(self) -> NoiseEstimate:
        """The noise, for a transform that runs only once it has been estimated."""
        assert self.noise is not None
        return self.noise

    def needs(self, flag: Tensor) -> bool:
        """Return whether a step must run that changes nothing where `flag` is zero."""
        return self.is_fitting or ops.read_flag(flag)

    def needs_each(self, *flags: Tensor) -> list[bool]:
        """Answer the same for several flags, with one wait for a GPU."""
        return [True] * len(flags) if self.is_fitting else ops.read_flags(*flags)

    def estimate_noise(self, batch: ImageBatch) -> None:
        """Estimate the noise, unless it is known already."""
        with ops.profiled_as("estimate noise"):
            if self.noise is None and (noise := self.settings.model.estimate(batch)) is not None:
                self.set_noise(noise)

    def set_noise(self, noise: NoiseEstimate) -> None:
        flags = noise.trait_flags()
        are_set = self.needs_each(*flags.values())
        self.noise = noise
        self.traits = frozenset(t for t, is_set in zip(flags, are_set, strict=True) if is_set)

    def transform(self, kind: type[_Kind], batch: ImageBatch) -> _Kind | None:
        """Return the transform of this kind, or None if it is idle. It is measured only once."""
        if kind not in self.transforms:
            measured = kind.measure(batch, self) if self._calls_for(kind) else None
            self.transforms[kind] = None if measured is None else kind.create(self, measured)
            self.calibration.update(measured or {})
            self.uncalibrated.append(kind)
        return self.transforms[kind]

    def update(self, kind: type[Transform], measured: Measurements) -> None:
        """Give some fields of a transform the values that were measured after it was created."""
        self.transforms[kind] = replace(self.transforms[kind], **measured)
        self.calibration.update(measured)

    def load(self, kind: type[Transform], calibration: Measurements) -> None:
        """Create a transform from a stored fit. A fit that was stored without it skips it."""
        measured = {name: calibration[name] for name in kind.stored if name in calibration}
        is_wanted = self._calls_for(kind) and (measured or not kind.stored)
        self.transforms[kind] = kind.create(self, measured) if is_wanted else None

    def branch(self, name: str, **changes: Any) -> "Context":
        """Return the context for one branch of the filter, which has weights of its own."""
        return replace(self, weights=self.weights.setdefault(name, {}), **changes)

    def _calls_for(self, kind: type[Transform]) -> bool:
        return kind.needed_for is None or kind.needed_for in self.traits


def map_tensors(part: Any, change: Callable[[Tensor], Tensor]) -> Any:
    """Copy a tree, a transform or a noise estimate, with `change` applied to each tensor."""
    if isinstance(part, Tensor):
        return change(part)
    if isinstance(part, dict):
        return {name: map_tensors(each, change) for name, each in part.items()}
    if isinstance(part, (Transform, NoiseEstimate)):
        return replace(part, **map_tensors(fields_of(part), change))
    return part


def fields_of(part: Transform | NoiseEstimate) -> dict[str, Any]:
    """Return the fields that are not None."""
    every = {each.name: getattr(part, each.name) for each in fields(part)}
    return {name: value for name, value in every.items() if value is not None}


def per_image(values: Tensor) -> Tensor:
    """View (B,) values as (B, 1, 1, 1, 1)."""
    return values.view(-1, 1, 1, 1, 1)
