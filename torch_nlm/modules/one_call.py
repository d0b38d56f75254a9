"""`denoise`, which takes each kind of input to a module and gives the same kind back."""

from typing import TYPE_CHECKING, Any, TypeVar

import torch
from torch import Tensor

from ..core import checks
from ..core.arranged import arranged, axes_of_xarray, values_like
from ..core.axes import NamedAxes
from ..core.checks import Level
from ..core.choices import OutlierChoice, Quality
from ..core.layout import (
    ChannelAxis,
    ResultType,
    as_tensor,
    is_chunked,
    is_pil_image,
    is_xarray,
)
from .denoise import Denoise
from .modelled import Noise
from .video import denoise_video

if TYPE_CHECKING:
    from numpy.typing import NDArray

_Images = TypeVar("_Images", Tensor, "NDArray[Any]", Any)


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
    axes: str | None = None,
    device: str | torch.device | None = None,
) -> _Images:
    """Denoise images or volumes, finding the noise and every parameter from the data.

    Args:
        x: A tensor or a NumPy array, of any real or complex type. Or a dask, Zarr or h5py array,
            which may be larger than memory: its noise is measured once, on a sample, during the
            call, and its chunks are denoised when the result is computed. Or a PIL image, or an
            xarray `DataArray`, whose dimensions' names give its `axes`.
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
        axes: A letter for each axis of `x`, in place of `channel_axis` and `spatial_dims`: Y and X
            for rows and columns, Z for depth, T for time, C for channels, and N for each axis of
            independent images. With T, the frames are denoised together, as by `denoise_video`. An
            array as `sigma` or `mask` must then have every axis of `x`, at its length or at one.
        device: Where to do the work, such as ``"cuda"``. By default that is where `x` is, and for
            an array it is the CPU. The result comes back to where `x` is.

    Returns:
        An object like `x`: of its kind, shape, device and, by default, type. For an array in
        chunks, a dask array.

    Examples:
        >>> import torch
        >>> noisy = 0.5 + 0.1 * torch.randn(3, 64, 64)
        >>> bool(denoise(noisy).std() < 0.02)
        True
    """
    is_laid_out = (channel_axis, spatial_dims) != ("torch", 2)
    if axes is not None and is_laid_out:
        raise ValueError("give either axes, or channel_axis and spatial_dims; got both")
    options: dict[str, Any] = {"noise": noise, "strength": strength, "outliers": outliers}
    if axes is not None or is_xarray(x) or is_pil_image(x):
        options |= {
            "quality": quality,
            "fixed_weights": fixed_weights,
            "dtype": dtype,
            "device": device,
        }
        layout = {"channel_axis": channel_axis, "spatial_dims": spatial_dims} if is_laid_out else {}
        return _denoise_labelled(x, sigma, mask, axes, chunks, options | layout)

    module = Denoise(quality, spatial_dims=spatial_dims, fixed_weights=fixed_weights, **options)
    result_type = ResultType.of(dtype)
    if _is_lazy(x, chunks):
        from . import chunked

        module = module if device is None else module.to(device)
        lazy = chunked.denoise(module, x, sigma, mask, channel_axis, chunks, result_type.widened)
        return result_type.cast(lazy)
    if isinstance(x, Tensor) and channel_axis == "torch" and device is None:
        output = module(result_type.widened(x), as_tensor(sigma), mask=as_tensor(mask))
        return result_type.cast(output)
    given = arranged(result_type.widened(x), sigma, mask, channel_axis, None, spatial_dims)
    checks.tensor("x", given.images)
    output = module(given.images.to(device), given.sigma, mask=given.mask)
    return result_type.cast(given.restore(output.to(given.images.device)))


def _is_lazy(x: Any, chunks: Any) -> bool:
    return chunks is not None or (not isinstance(x, Tensor) and is_chunked(x))


def _denoise_labelled(
    x: Any, sigma: Any, mask: Any, axes: Any, chunks: Any, options: dict[str, Any]
) -> Any:
    """Call `denoise` again with a plain array. `options` hold a layout only if one was given."""
    is_laid_out = "channel_axis" in options
    if is_pil_image(x):
        if is_laid_out or any(each is not None for each in (axes, chunks, options["dtype"])):
            raise ValueError("a PIL image has its own axes and type; convert it to an array")
        return _denoise_pil_image(x, sigma, mask, options)
    if is_xarray(x):
        axes = None if is_laid_out else axes or axes_of_xarray(x)
        return _denoise_xarray(x, sigma, mask, options | {"chunks": chunks, "axes": axes})
    return _denoise_by_axes(x, sigma, mask, axes, chunks, options)


def _denoise_by_axes(
    x: Any, sigma: Any, mask: Any, axes: Any, chunks: Any, options: dict[str, Any]
) -> Any:
    named = NamedAxes.of(axes, getattr(x, "shape", ()))
    is_lazy, is_video = _is_lazy(x, chunks), "T" in named.letters
    if is_video and (options.pop("fixed_weights") or is_lazy):
        raise ValueError(
            "time can't be used with chunks or fixed_weights; load the array, or name that axis N "
            "to denoise each frame alone"
        )
    if is_lazy:
        from . import chunked

        x = chunked.lazily(x, chunks)
    x, sigma, mask = map(named.inward, ("x", "sigma", "mask"), (x, sigma, mask))
    options |= {"channel_axis": 1 + is_video, "spatial_dims": named.spatial_dims, "mask": mask}
    return named.outward((denoise_video if is_video else denoise)(x, sigma, **options))


def _denoise_pil_image(image: Any, sigma: Any, mask: Any, options: dict[str, Any]) -> Any:
    from ..core import pil_images  # Importing torch_nlm doesn't load Pillow.

    return pil_images.filtered(
        image, lambda x: denoise(x, sigma, mask=mask, channel_axis=0, **options)
    )


def _denoise_xarray(x: Any, sigma: Any, mask: Any, options: dict[str, Any]) -> Any:
    values = denoise(x.data, values_like(sigma, x), mask=values_like(mask, x), **options)
    output = x.copy(deep=False, data=values)
    if options["dtype"] is not None:
        output.encoding = {}  # It may name the old type, which a writer would round to.
    return output
