"""`denoise`, which takes each kind of input to a module and gives the same kind back."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

from torch import Tensor

from ..core.axes import NamedAxes, letters_of
from ..core.checks import Level
from ..core.choices import OutlierChoice, Quality
from ..core.layout import (
    ChannelAxis,
    Layout,
    ResultType,
    as_tensor,
    is_array,
    is_chunked,
    is_pil_image,
    is_xarray,
)
from .denoise import Denoise
from .modelled import Noise
from .video import DenoiseVideo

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
    result_type = ResultType.of(dtype)

    def by_position(
        x: Any, sigma: Any, mask: Any, axis: ChannelAxis, dims: int, chunks: Any
    ) -> Any:
        module = Denoise(quality, spatial_dims=dims, fixed_weights=fixed_weights, **options)
        return _denoise_images(module, x, sigma, mask, axis, chunks, result_type)

    def by_name(x: Any, sigma: Any, mask: Any, axes: str) -> Any:
        named = NamedAxes.of(axes, getattr(x, "shape", ()))
        is_lazy = chunks is not None or (not isinstance(x, Tensor) and is_chunked(x))
        if "T" in named.letters and (is_lazy or fixed_weights):
            raise ValueError(
                "time can't be used with chunks or fixed_weights; load the array, or name that "
                "axis N to denoise each frame alone"
            )
        if is_lazy:
            from . import chunked

            x = chunked.lazily(x, chunks)
        x, sigma, mask = map(named.inward, ("x", "sigma", "mask"), (x, sigma, mask))
        if "T" not in named.letters:
            return named.outward(by_position(x, sigma, mask, 1, named.spatial_dims, None))
        module = DenoiseVideo(quality, spatial_dims=named.spatial_dims, **options)
        output = module(result_type.widened(x), sigma, mask=mask, channel_axis=2)
        return named.outward(result_type.cast(output))

    def of_array(x: Any, sigma: Any, mask: Any, axes: str | None) -> Any:
        if axes is None:
            return by_position(x, sigma, mask, channel_axis, spatial_dims, chunks)
        return by_name(x, sigma, mask, axes)

    if is_pil_image(x):
        if is_laid_out or (axes, chunks, dtype) != (None, None, None):
            raise ValueError("a PIL image has its own axes and type; convert it to an array first")
        return _denoise_pil_image(x, lambda planes: by_position(planes, sigma, mask, 0, 2, None))
    if is_xarray(x):
        labelled: Any = x
        axes = axes if is_laid_out or axes is not None else _axes_of(labelled.dims)
        values = of_array(labelled.data, _values_like(sigma, x), _values_like(mask, x), axes)
        output = labelled.copy(deep=False, data=values)
        if dtype is not None:
            output.encoding = {}  # It may name the old type, which a writer would round to.
        return output
    return of_array(x, sigma, mask, axes)


def _denoise_images(
    module: Denoise,
    x: Any,
    sigma: Any,
    mask: Any,
    channel_axis: ChannelAxis,
    chunks: Any,
    result_type: ResultType,
) -> Any:
    if chunks is not None or (not isinstance(x, Tensor) and is_chunked(x)):
        from . import chunked

        lazy = chunked.denoise(module, x, sigma, mask, channel_axis, chunks, result_type.widened)
        return result_type.cast(lazy)
    given = result_type.widened(x)
    if channel_axis == "torch" and not is_array(x):
        return result_type.cast(module(given, as_tensor(sigma), mask=as_tensor(mask)))
    images = as_tensor(given)
    layout = Layout.of(images, channel_axis, module.spatial_dims)
    output = module(layout.inward(images), layout.inward(sigma), mask=layout.mask_of(x, mask))
    return result_type.cast(layout.outward(output, given))


def _denoise_pil_image(image: Any, function: Callable[[Tensor], Tensor]) -> Any:
    from ..core import pil_images  # Importing torch_nlm doesn't load Pillow.

    return pil_images.filtered(image, function)


def _axes_of(dimensions: tuple[Any, ...]) -> str:
    letters = letters_of(dimensions)
    if letters.count("Y") == letters.count("X") == 1:
        return letters
    raise ValueError(
        f"the dimensions {dimensions} don't say which are the rows and the columns; name those y "
        'and x, or pass axes, such as "NYX"'
    )


def _values_like(part: Any, x: Any) -> Any:
    """Give an xarray the dimensions of `x`, in their order, and return its values."""
    if not is_xarray(part):
        return part
    import xarray

    xarray.align(part, x, join="exact", copy=False)  # This raises if their coordinates differ.
    return (
        part.expand_dims([name for name in x.dims if name not in part.dims]).transpose(*x.dims).data
    )
