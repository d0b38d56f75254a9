"""Turning any input of `denoise` into planes that can be drawn."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..core.arranged import arranged, axes_of_xarray
from ..core.display import Array
from ..core.inputs import nominal_range
from ..core.layout import is_pil_image, is_xarray, looks_narrow


class Images(NamedTuple):
    """`values` is (images, C, D, H, W), and frames count as images.

    It holds the magnitude of complex data, and NaN where the input itself is masked.
    """

    values: Array
    data_range: float
    is_video: bool

    @classmethod
    def of(cls, x: Any, options: dict[str, Any]) -> "Images":
        """`options` are arguments of `denoise`, of which only those about the axes count."""
        options = with_layout(x, options)
        axes, dims = options.get("axes"), options.get("spatial_dims", 2)
        given = arranged(x, None, None, options.get("channel_axis", "torch"), axes, dims)
        if not isinstance(given.images, Tensor) or not given.images.numel():
            raise TypeError(f"expected an image that is not empty, got {type(x).__name__}")
        images = given.images.detach().cpu().as_subclass(Tensor)
        images = images.abs() if images.is_complex() else images
        data_range = 1 if images.dtype == torch.bool else nominal_range(images.dtype)
        images = images.to(torch.float64 if images.element_size() > 2 else torch.float32)
        if given.mask is not None:
            images = images.masked_fill(given.mask, torch.nan)
        images = images[(None,) * (given.dims + 2 - images.ndim)]
        planes = images.unsqueeze(2) if given.dims == 2 else images
        return cls(planes.numpy(), data_range, "T" in (axes or "").upper())

    @property
    def usual_image(self) -> int:
        """The first image of a batch, or the middle frame of a video."""
        return len(self.values) // 2 if self.is_video else 0

    def plane(self, image: int | None = None, depth: int | None = None, channel: int = 0) -> Array:
        """Return (1 or 3, H, W) values, by default from the first image or the middle frame.

        Three or four channels are shown as colours. A volume shows its middle slice.
        """
        channels, slices = self.values.shape[1:3]
        image = self.usual_image if image is None else image
        planes = self.values[image, :, slices // 2 if depth is None else depth]
        return planes[:3] if channels in (3, 4) else planes[channel, None]


def with_layout(x: Any, options: dict[str, Any]) -> dict[str, Any]:
    """Add the channel axis of an array for which `denoise` would ask for one."""
    if options.get("axes") or "channel_axis" in options or is_pil_image(x):
        return options
    if is_xarray(x):
        return options | {"axes": axes_of_xarray(x)}
    shape, dims = getattr(x, "shape", ()), options.get("spatial_dims", 2)
    if len(shape) <= dims:
        return options
    return options | {"channel_axis": -1 if looks_narrow(shape) else -dims - 1}
