"""`denoise` and its module, and noise models around any denoiser."""

import copy
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

from torch import Tensor, nn

from .. import ops
from ..backends import devices
from ..core import checks
from ..core.batch import ImageBatch
from ..core.checks import Level
from ..core.choices import QUALITIES, OutlierChoice, Quality
from ..core.filter import Filter, Fit
from ..core.inputs import checked_planes
from ..core.layout import (
    ChannelAxis,
    Layout,
    ResultType,
    as_tensor,
    is_array,
    is_chunked,
    is_xarray,
)
from ..core.tiling import Halo
from ..pipeline import run
from ..pipeline.base import Settings
from ..pipeline.subspace import FEWEST_CHANNELS
from ..pipeline.white_filter import fit_quality
from .base import common_dims, fit_of, local_reach
from .complex_input import Parts
from .foreign import foreign_fit
from .graph import Graph
from .modelled import ModelledDenoiser, Noise, model_of

if TYPE_CHECKING:
    from numpy.typing import NDArray

_Images = TypeVar("_Images", Tensor, "NDArray[Any]", Any)


class WithNoise(ModelledDenoiser):
    """Runs a denoiser that expects white noise on images with other noise.

    `fit` holds the noise. What the denoiser itself chooses from each image, it still chooses.

    Args:
        denoiser: Any module, as for `SureLET`. Under Poisson-Gaussian and Rician noise it sees a
            stabilised image with sigma 1, so give it a `strength`, not an absolute `h`.
        noise: A model from `torch_nlm.noise`, or its name, as for `denoise`.
        spatial_dims: Taken from `denoiser` if None.
        outliers: As for `denoise`.

    Examples:
        >>> import torch
        >>> from torch_nlm import NLM
        >>> counts = torch.poisson(torch.full((64, 64), 20.0))
        >>> output = WithNoise(NLM(5, 11), "poisson-gaussian")(counts)
        >>> bool(output.std() < counts.std() / 2)
        True
    """

    def __init__(
        self,
        denoiser: nn.Module,
        noise: Noise = "auto",
        *,
        spatial_dims: int | None = None,
        outliers: OutlierChoice = "remove",
    ) -> None:
        super().__init__(noise, common_dims("denoiser", [denoiser], spatial_dims), outliers)
        self.denoiser = denoiser

    def _fit(self, batch: ImageBatch) -> Filter:
        return fit_of(self.denoiser)(batch)

    def _settings(self) -> Settings:
        return Settings(model_of(self.noise), denoiser=self._fit, outliers=self.outliers)

    def _halos(self) -> list[Halo] | None:
        own, inner = super()._halos(), local_reach(self.denoiser)
        if own is None or inner is None:
            return None
        return [halo.then(Halo(inner)) for halo in own]

    def extra_repr(self) -> str:
        return self._shown("noise", spatial_dims=2, outliers="remove")


class Denoise(ModelledDenoiser):
    """`denoise` as a module, with its arguments. `fit` makes it measure once for a whole series.

    Examples:
        >>> import torch
        >>> layer = Denoise("fast")
        >>> layer(torch.rand(2, 3, 32, 32)).shape
        torch.Size([2, 3, 32, 32])
        >>> crops = 0.5 + 0.1 * torch.randn(64, 3, 32, 32)
        >>> bool(layer.fit(crops)(crops).std() < 0.02)
        True
    """

    fixed_weights, strength = False, 1.0  # Older pickles lack them.

    def __init__(
        self,
        quality: Quality = "balanced",
        *,
        noise: Noise = "auto",
        spatial_dims: int = 2,
        fixed_weights: bool = False,
        strength: float = 1.0,
        outliers: OutlierChoice = "remove",
    ) -> None:
        super().__init__(noise, spatial_dims, outliers)
        checks.choice("quality", quality, QUALITIES)
        self.quality, self.fixed_weights = quality, fixed_weights
        self.strength = checks.number("strength", strength)

    def as_graph(self, example: Tensor) -> Callable[[Tensor], Tensor]:
        """Return a function that gives this module's results by replaying a CUDA graph.

        On small inputs that is several times as fast, since Python launches nothing. The function
        runs a copy of the module, so later changes to the module don't reach it. It keeps the
        memory of one call for as long as it lives. While this method runs, no other thread may draw
        random numbers on the GPU or call `torch.cuda.synchronize`.

        Args:
            example: A typical input. The function runs the module in the ordinary way on an input
                of another shape, type or device, on one that needs a gradient, and on one whose
                noise needs a step that the example's did not. Off CUDA, it always does so.

        Examples:
            >>> import torch
            >>> x = torch.rand(4, 3, 32, 32)
            >>> replay = Denoise("fast").as_graph(x)
            >>> replay(x).shape
            torch.Size([4, 3, 32, 32])
        """
        planes = checked_planes(example, self.spatial_dims, None, "example")[0]
        channels = planes.shape[1] * (1 + example.is_complex())
        if self._state is None and channels >= FEWEST_CHANNELS:
            raise ValueError(
                f"with {FEWEST_CHANNELS} or more channels the sizes of the steps depend on the "
                f"image, so fit the module first; got {channels}"
            )
        module = copy.deepcopy(self)
        return Graph(module, example) if devices.is_cuda(example.device) else module

    def _denoise(self, x: Tensor, sigma: Level | None, mask: Tensor | None) -> Tensor:
        if isinstance(x, Tensor) and x.is_complex() and self._state is None:
            if model_of(self.noise).is_rician:
                raise ValueError("complex data is no magnitude, so its noise can't be Rician")
            parts = Parts.of(x, self.spatial_dims, mask)
            return parts.joined(self._denoise(parts.real, parts.level(sigma), parts.mask))
        # `WithNoise` has no trial run, because a user's module may have side effects.
        if not ops.is_eager_on_cuda(x, sigma):
            return ModelledDenoiser._denoise(self, x, sigma, mask)

        def trial() -> None:
            with ops.full_precision(x), self._waiting():
                corner = self._batch(x, sigma, mask).corner(ops.TRIAL_SIDE[self.spatial_dims])
                run.denoise(corner, self._context(corner))

        return ops.compile_in_parallel(
            lambda: ModelledDenoiser._denoise(self, x, sigma, mask), trial
        )

    def _fit(self, batch: ImageBatch) -> Filter:
        return fit_quality(batch, self.quality, fixed_weights=self.fixed_weights)

    def _as_member(self) -> Fit:
        return self._fit if self._state is None and self.strength == 1 else foreign_fit(self)

    def _settings(self) -> Settings:
        return Settings(
            model_of(self.noise),
            self.quality,
            fixed_weights=self.fixed_weights,
            strength=checks.number("strength", self.strength),
            outliers=self.outliers,
        )

    def extra_repr(self) -> str:
        return self._shown(
            "quality", "noise", spatial_dims=2, fixed_weights=False, strength=1, outliers="remove"
        )


def denoise(
    x: _Images,
    sigma: "Level | NDArray[Any] | None" = None,
    *,
    quality: Quality = "balanced",
    noise: Noise = "auto",
    spatial_dims: int = 2,
    mask: "Tensor | NDArray[Any] | None" = None,
    channel_axis: ChannelAxis = "torch",
    fixed_weights: bool = False,
    strength: float = 1.0,
    chunks: int | tuple[int, ...] | None = None,
    outliers: OutlierChoice = "remove",
    dtype: Any = None,
) -> _Images:
    """Denoise images or volumes, finding the noise and every parameter from the data.

    Args:
        x: A tensor or a NumPy array, of any real or complex type. Or a dask, Zarr or h5py array,
            which may be larger than memory: its noise is measured once, on a sample, during the
            call, and its chunks are denoised when the result is computed.
        sigma: If given, the noise is white with this deviation, in x's units. For complex data
            it is that of each part.
        quality: ``"fast"`` is one pass of NLM. ``"balanced"`` refines that with a Wiener filter on
            groups of similar patches, and ``"best"`` does so again, more thoroughly.
        noise: ``"gaussian"``, ``"poisson-gaussian"``, ``"correlated"``, ``"rician"``, a model from
            `torch_nlm.noise`, a `NoiseProfile` that `analyze` returned, or ``"auto"`` to measure
            whatever noise each image has.
        spatial_dims: 2 for pictures, 3 for volumes. For video there is `denoise_video`.
        mask: True where pixels are to be left alone and not learnt from.
        channel_axis: As in scikit-image: the axis of `x` that holds channels, or None if none
            does. Any axis before the spatial ones is a batch. If it isn't given, a tensor is
            (B, C, H, W), (C, H, W) or (H, W), with one more axis for volumes, and an array must be
            one grey picture or volume.
        fixed_weights: Don't let SURE adapt the level's weights to the image. For inputs whose error
            isn't noise of `sigma`, such as the iterates of a plug-and-play solver.
        strength: A factor on the noise that was found or given: above 1 smooths more, and 0 returns
            the input. The rest of the noise's description is kept.
        chunks: Take an array, such as a memory map, in chunks of this size, as dask writes it.
        outliers: ``"remove"`` takes hot pixels and other impulses for noise. ``"keep"`` leaves them
            as they are.
        dtype: A floating type of torch's or NumPy's, for the result. It is in x's units. An
            integer result is rounded, which adds noise of its own where the counts are low.

    Returns:
        A tensor or an array like `x`: of its shape, device and, by default, type. For an array in
        chunks, a dask array.

    Examples:
        >>> import torch
        >>> noisy = 0.5 + 0.1 * torch.randn(3, 64, 64)
        >>> bool(denoise(noisy).std() < 0.02)
        True
    """
    module = Denoise(
        quality,
        noise=noise,
        spatial_dims=spatial_dims,
        fixed_weights=fixed_weights,
        strength=strength,
        outliers=outliers,
    )
    if is_xarray(x):
        raise TypeError("x is an xarray; pass its .data, and x.copy(data=result) labels the result")
    result_type = ResultType.of(dtype)
    if chunks is not None or (not isinstance(x, Tensor) and is_chunked(x)):
        from . import chunked

        lazy = chunked.denoise(module, x, sigma, mask, channel_axis, chunks, result_type.widened)
        return result_type.cast(lazy)
    given = result_type.widened(x)
    if channel_axis == "torch" and not is_array(x):
        return result_type.cast(module(given, as_tensor(sigma), mask=as_tensor(mask)))
    images = as_tensor(given)
    layout = Layout.of(images, channel_axis, spatial_dims)
    output = module(layout.inward(images), layout.inward(sigma), mask=layout.mask_of(x, mask))
    return result_type.cast(layout.outward(output, given))
