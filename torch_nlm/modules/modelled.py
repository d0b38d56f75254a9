"""What `Denoise` and `WithNoise` share: running the pipeline, and keeping a fit."""

import contextlib
import copy
import functools
import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar, get_args

import torch
from torch import Tensor

from .. import ops
from ..analysis import Analysis
from ..core import checks, rounding
from ..core.batch import FILL_REACH, ImageBatch, Placement
from ..core.checks import Level
from ..core.choices import NoiseName, OutlierChoice
from ..core.inputs import checked_planes, make_batch, nominal_range, sample_of
from ..core.layout import ChannelAxis, is_dask, tensors_channel_axis
from ..core.sliding import SPACE
from ..core.tiling import Halo
from ..noise import blocks, mismatch
from ..noise.described import Described
from ..noise.estimate import NoiseEstimate
from ..noise.models import NAMED, Gaussian, NoiseModel, Rician
from ..noise.profile import NoiseProfile
from ..ops import full_precision
from ..pipeline import report, run
from ..pipeline.base import Context, Settings
from ..pipeline.mosaic import Mosaic
from ..pipeline.pool import Pool
from ..pipeline.subspace import FEWEST_CHANNELS, Subspace
from . import fitted
from .base import Denoiser
from .fitted import FittedState
from .samples import pooled

Noise = NoiseName | NoiseModel | NoiseProfile

_Self = TypeVar("_Self", bound="ModelledDenoiser")
# An input is in other units than a fit's samples if it is this many times larger or smaller.
_OTHER_UNITS = 16.0


class ModelledDenoiser(Denoiser):
    """Estimates the noise of each image, makes it white, and filters it, unless a fit holds the
    noise."""

    # This is where `.to()` last sent the module, for a fit that comes later.
    _device: torch.device | None = None

    # This is where the input lies in a larger image, for a fit that holds a map of its noise.
    _placement: Placement | None = None

    outliers: OutlierChoice = "remove"  # Older pickles lack it.

    def __init__(self, noise: Noise, spatial_dims: int, outliers: OutlierChoice) -> None:
        super().__init__(spatial_dims)
        model_of(noise)
        checks.choice("outliers", outliers, get_args(OutlierChoice))
        self.noise, self.outliers = noise, outliers

    def forward(
        self, x: Tensor, sigma: Level | None = None, *, mask: Tensor | None = None
    ) -> Tensor:
        """See `Denoiser.forward`. A given `sigma` means white noise of that level, in place of
        what would be measured or was fitted. A dask array, laid out as a tensor is, gives
        another, as it does in `denoise`."""
        if not isinstance(x, Tensor) and is_dask(x):
            from . import chunked

            axis = tensors_channel_axis(x, self.spatial_dims)
            return chunked.denoise(self, x, sigma, mask, axis, None)
        if ops.is_onnx_export():
            self._check_for_onnx()
        if torch.compiler.is_compiling() and self._state is None:
            # The path depends on the noise that is found, so there is no one graph to compile.
            return torch.compiler.disable(self._denoise)(x, sigma, mask)
        return self._denoise(x, sigma, mask)

    def analyze(
        self,
        x: Any,
        sigma: Any = None,
        *,
        mask: Any = None,
        channel_axis: ChannelAxis = "torch",
        axes: str | None = None,
        estimate_error: bool = True,
    ) -> Analysis:
        """See `Denoiser.analyze`. The result's `noise` says what each image was denoised for.

        On a fitted module, its `mismatch` says if the image's own noise is another. Estimating the
        error runs the filter twice more. Without `estimate_error`, `sure` and `divergence` are NaN.
        """
        analyze = functools.partial(self._analyze, estimate_error=estimate_error)
        return self._on_arranged(analyze, x, sigma, mask, channel_axis, axes)

    def _analyze(
        self, x: Tensor, sigma: Level | None, mask: Tensor | None, estimate_error: bool = True
    ) -> Analysis:
        with full_precision(x), self._waiting(x):
            batch = self._batch(x, sigma, mask)
            if x.numel() == 0:
                return super()._analyze(x, None, None)
            return report.analyze(batch, self._context(batch), x, estimate_error)

    def fit(
        self: _Self,
        samples: Any,
        sigma: float | None = None,
        *,
        mask: Any = None,
        channel_axis: ChannelAxis = "torch",
    ) -> _Self:
        """Measure once, on noisy images from one source, and keep the result in the `state_dict`.

        The module is then a local filter: it measures nothing, and treats every image alike.

        Args:
            samples: A tensor, a NumPy or dask array, or any iterable of tensors, arrays or
                (images, label, ...) as a DataLoader yields them. Sizes may differ, channel counts
                and units not. An even sample of about a million pixels is kept, and no more is
                read of the iterable's Zarr or h5py arrays.
            sigma: If given, the noise is white with this deviation, and only the rest is fitted.
            mask: True where pixels are not to be learnt from, in every batch.
            channel_axis: As for `denoise`. By default arrays too are laid out as tensors are.

        Returns:
            The module, which an error leaves as it was.
        """
        sigma = None if sigma is None else checks.number("sigma", sigma)
        if not is_dask(samples):
            return self._fit_pool(pooled(samples, mask, channel_axis, self.spatial_dims), sigma)
        from . import chunked

        if channel_axis == "torch":
            channel_axis = tensors_channel_axis(samples, self.spatial_dims)
        pool = chunked.pool_of(samples, mask, channel_axis, self.spatial_dims)
        return self._fit_pool(pool, sigma)

    @property
    def reach(self) -> int | None:
        """The halo, in pixels, that a tile needs. Tiles that start on a multiple of it give the
        whole image's output. None unless the module is fitted, and so local."""
        halos = self._halos()
        if halos is None:
            return None
        halo = functools.reduce(Halo.beside, halos)
        return math.ceil(halo.reach / halo.period) * halo.period

    @property
    def is_fitted(self) -> bool:
        """Whether the module holds a fit."""
        return self._state is not None

    def mismatch(self, x: Tensor, *, mask: Tensor | None = None) -> list[float | None]:
        """Compare each image's noise with that of the fit, without denoising it.

        Returns:
            For each image, its sigma over the fit's if they clearly differ, and otherwise None.
        """
        if not self.is_fitted:
            raise RuntimeError("the module has no fit to compare with; call fit first")
        with full_precision(x):
            batch = self._batch(x, None, mask)
            return mismatch.ratios(batch, self._context(batch).known_noise)

    @property
    def _state(self) -> FittedState | None:
        return self._modules.get(fitted.NAME)  # type: ignore[return-value]

    def _settings(self) -> Settings:
        raise NotImplementedError

    def _halos(self) -> list[Halo] | None:
        """Return the halo along each spatial axis, or None if the module is not fitted."""
        if self._state is None:
            return None
        context, dims = self._state.context(), self.spatial_dims
        # Integers are rounded in blocks, which lie in the last two axes.
        rounded = Halo(rounding.PERIOD - 1, rounding.PERIOD)
        halos = [Halo(FILL_REACH).then(run.halo(context, dims, axis)) for axis in SPACE[-dims:]]
        return [*halos[:-2], *(halo.then(rounded) for halo in halos[-2:])]

    @torch.inference_mode(False)
    @torch.no_grad()
    def _fit_pool(self: _Self, pool: Pool, sigma: float | None) -> _Self:
        batch, settings = pool.batch(self._device), replace(self._settings(), strength=1.0)
        if sigma is not None:
            kind = "rician" if settings.model.is_rician else "gaussian"
            settings = replace(settings, model=Described(NoiseProfile(kind, (sigma,))))
        context = Context(settings, is_fitting=True)
        with full_precision(batch.image), ops.allow_waiting():
            run.denoise(batch, context)
        self._keep_state(FittedState.of(context, batch, pool.data_range))
        return self

    @torch.inference_mode(False)
    @torch.no_grad()
    def _fit_for_tiles(self: _Self, pool: Pool, sigma: float | None) -> _Self:
        """Return a fitted copy. If the pool is of one image with uneven noise, it holds a map."""
        module, settings = copy.deepcopy(self), replace(self._settings(), strength=1.0)
        if sigma is not None or (uneven := self._uneven_noise(pool)) is None:
            return module._fit_pool(pool, sigma)
        (mosaic, noise), context = uneven, Context(settings, is_fitting=True)
        with full_precision(mosaic.batch.image), ops.allow_waiting():
            context.set_noise(noise)
            run.denoise(mosaic.without_seams(), context)
        context.noise = mosaic.for_whole_image(context.known_noise)
        module._keep_state(FittedState.of(context, mosaic.batch, pool.data_range))
        module._placement = Placement((0, 0), mosaic.size[1:])
        return module

    @torch.no_grad()
    def _uneven_noise(self, pool: Pool) -> tuple[Mosaic, NoiseEstimate] | None:
        """Measure a mosaic of the pool's only image. Return None unless its noise needs a map."""
        if pool.only_image is None or min(pool.only_image[0][1:]) < blocks.SIDE:
            return None
        mosaic = Mosaic.of(pool, self._device)
        context = Context(replace(self._settings(), strength=1.0))
        with full_precision(mosaic.batch.image), ops.allow_waiting():
            prepared = run.prepare(mosaic.batch, context)[0]
            # What lies outside a subspace shows the level of the noise at each place.
            if pool.channels >= FEWEST_CHANNELS and context.transform(Subspace, prepared):
                return None
            context.estimate_noise(prepared)
        return (mosaic, context.known_noise) if "map" in context.traits else None

    def _for_tile(self: _Self, corner: tuple[int, ...]) -> _Self:
        """Return the module for the tile that starts at this row and column."""
        if self._placement is None:
            return self
        module = copy.copy(self)
        module._placement = self._placement._replace(corner=corner)
        return module

    def _keep_state(self, state: FittedState) -> None:
        device = self._device if self._state is None else self._state.unit.device
        self.add_module(fitted.NAME, state.to(device).train(self.training))

    def _denoise(self, x: Tensor, sigma: Level | None, mask: Tensor | None) -> Tensor:
        with full_precision(x), self._waiting(x):
            if self._state is None and sigma is None and mask is None and ops.can_replay(x):
                settings = self._settings()
                if settings.denoiser is None and settings.model in NAMED.values():
                    return _blind(x, self.spatial_dims, settings)
            batch = self._batch(x, sigma, mask)
            if x.numel() == 0:
                return x.clone()
            return _restored(batch, run.denoise(batch, self._context(batch)), x)

    def _waiting(self, x: Any) -> contextlib.AbstractContextManager[None]:
        """Only an unfitted module waits for a GPU, to find out which steps it can skip."""
        may_wait = self._state is None and not getattr(x, "is_cpu", True)
        return ops.allow_waiting() if may_wait else contextlib.nullcontext()

    def _batch(self, x: Tensor, sigma: Level | None, mask: Tensor | None) -> ImageBatch:
        state = self._state
        planes, is_masked = checked_planes(x, self.spatial_dims, mask, "x")
        scale = None if state is None else state.scale
        batch = make_batch(planes, is_masked, self.spatial_dims, scale, ignore_highlights=True)
        if self._placement is not None:
            batch = replace(batch, placement=self._placement)
        if sigma is not None:
            return batch.with_sigma(batch.level("sigma", sigma))
        if state is not None:
            _warn_of_other_units(batch, state)
        return batch

    def _context(self, batch: ImageBatch) -> Context:
        settings, state = self._settings(), self._state
        if state is None:
            return Context(settings)
        self._check_suits(state)
        context = state.context_for(batch, settings)
        if batch.sigma is None:
            return context
        # The given sigma replaces the fitted noise, and every transform that was made for it.
        model = Rician() if "rician" in context.traits else Gaussian()
        kept = {kind: t for kind, t in context.transforms.items() if not kind.is_tied_to_noise}
        return Context(replace(settings, model=model), transforms=kept, weights=context.weights)

    def _check_for_onnx(self) -> None:
        if self._state is None:
            raise RuntimeError(f"a module that isn't fitted {ops.NOT_IN_ONNX}")
        if self._state.quality not in (None, "fast"):
            raise RuntimeError(f"the group filter {ops.NOT_IN_ONNX}")
        if self.spatial_dims == 3:
            raise RuntimeError(f"a fit for volumes {ops.NOT_IN_ONNX}")

    def _check_suits(self, state: FittedState) -> None:
        own = (self._settings().quality, self.spatial_dims)
        if (state.quality, state.spatial_dims) != own:
            raise ValueError(
                f"the fit is for {_named(state.quality, state.spatial_dims)}, but this module is "
                f"{_named(*own)}"
            )

    def _apply(self: _Self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> _Self:
        before = torch.empty(0, device=self._device or "cpu")
        if (after := fn(before).device) != before.device:
            self._device = after
        return super()._apply(fn, recurse)

    def __getstate__(self) -> dict[str, Any]:
        # The machine that loads a pickle may lack the device.
        return {key: value for key, value in super().__getstate__().items() if key != "_device"}

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        # A new module can't know which tensors a fit has, or their shapes.
        if own := fitted.own_entries(state_dict, prefix):
            state = FittedState.from_state_dict(own)
            self._check_suits(state)
            self._keep_state(state)
            for name in own:  # A migrated fit has other keys than those that were stored.
                del state_dict[f"{prefix}{fitted.NAME}.{name}"]
            state_dict.update(state.state_dict(prefix=f"{prefix}{fitted.NAME}."))
        super()._load_from_state_dict(state_dict, prefix, *rest)


@ops.replayed
def _blind(x: Tensor, dims: int, settings: Settings) -> Tensor:
    """Denoise with no state of a module's, so that the whole call can be replayed."""
    batch = make_batch(*checked_planes(x, dims, None, "x"), dims, ignore_highlights=True)
    return _restored(batch, run.denoise(batch, Context(settings)), x)


def _restored(batch: ImageBatch, result: ImageBatch, x: Tensor) -> Tensor:
    return replace(batch, valid=result.valid).restore(result.image, x)


def model_of(noise: Noise) -> NoiseModel:
    """Return the model that a user's `noise` argument stands for."""
    if isinstance(noise, NoiseModel):
        return noise
    if isinstance(noise, NoiseProfile):
        return Described(noise)
    checks.choice("noise", noise, list(NAMED))
    return NAMED[noise]


def _named(quality: str | None, dims: int) -> str:
    start = "WithNoise(..." if quality is None else f"Denoise({quality!r}"
    return f"{start}, spatial_dims={dims})"


def _warn_of_other_units(batch: ImageBatch, state: FittedState) -> None:
    """Warn once. Where the values can't be read without a wait, only their type can tell."""
    if torch.compiler.is_compiling() or state.has_warned_of_units or not batch.image.numel():
        return
    is_other_type = nominal_range(batch.dtype) != state.data_range
    if not (
        _looks_like_other_units(batch, is_other_type)
        if ops.can_read(batch.image)
        else is_other_type
    ):
        return
    state.has_warned_of_units = True
    samples_were = (
        "floats" if state.data_range == 1 else f"integers of range {state.data_range:.0f}"
    )
    warnings.warn(
        f"x is {batch.dtype} and seems to be in other units than the fit, whose samples were "
        f"{samples_were}; fit on images as they reach the module",
        RuntimeWarning,
        stacklevel=2,
    )


def _looks_like_other_units(batch: ImageBatch, is_other_type: bool) -> bool:
    """The batch's unit is near the samples' peak. A bright spot or a dark scene is no evidence."""
    assert batch.filler is not None
    sizes = sample_of(batch.image.detach().flatten()).abs()
    usual, peak = max(float(batch.filler.abs().max()), 1), float(sizes.max())
    if float(sizes.median()) > _OTHER_UNITS * usual:
        return True
    is_fraction = peak * float(batch.unit.max()) < 2 and batch.dtype.is_floating_point
    return 0 < peak < usual / _OTHER_UNITS and (
        is_other_type or (is_fraction and float(batch.unit.max()) > _OTHER_UNITS)
    )
