"""Drawing images side by side."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib import pyplot
from matplotlib.figure import Figure
from torch import Tensor

from ..core import display
from ..core.display import Array
from .images import Images

Zoom = tuple[slice, slice]
_WHOLE = (slice(None), slice(None))


def psnr(x: Any, clean: Any, data_range: float | None = None, *, axes: str | None = None) -> float:
    """Return the peak signal-to-noise ratio in dB, over the values that are finite in both.

    Args:
        data_range: By default it is 1, or the range of the integer type that `clean` has.
        axes: A letter for each axis, as for `denoise`. A volume or a clip needs it.
    """
    own, truth = (Images.of(each, {"axes": axes}) for each in (x, clean))
    errors = own.values.astype(np.float64) - truth.values
    error = np.mean(errors[np.isfinite(errors)] ** 2)
    return 10 * math.log10((data_range or truth.data_range) ** 2 / error) if error else math.inf


def compare(
    images: Mapping[str, Any],
    clean: Any = None,
    *,
    data_range: float | None = None,
    columns: int = 4,
    zoom: Zoom = _WHOLE,
    axes: str | None = None,
) -> Figure:
    """Draw images side by side under their names, each with its PSNR if `clean` is given.

    A batch shows its first image, a volume or a video its middle, and a cube its first band.

    Args:
        data_range: The value that is shown as white, with zero as black. By default, images of one
            type share a range that suits the first of them.
        zoom: The rows and the columns to draw, as in ``numpy.s_[10:50, 20:60]``. The PSNR is still
            that of the whole image.
        axes: A letter for each axis, as for `denoise`. A volume or a clip needs it.
    """
    panels, windows = [], dict[float, display.Window]()
    for name, image in images.items():
        if clean is not None and image is not clean:
            name = f"{name}: {psnr(image, clean, data_range, axes=axes):.2f} dB"
        own = Images.of(image, {"axes": axes})
        plane = own.plane()
        window = (0, data_range) if data_range else display.window_of(plane, own.data_range)
        window = windows.setdefault(own.data_range, window)
        panels.append((name, display.as_bytes(plane[(slice(None), *zoom)], window)))
    return _grid(panels, columns, 3.2)


def method_noise(
    noisy: Any,
    outputs: Mapping[str, Any],
    sigma: float | None = None,
    *,
    columns: int = 5,
    axes: str | None = None,
) -> Figure:
    """Draw what each method removed. Ideally that shows no structure.

    Args:
        sigma: Three times this is shown as white. By default it is measured in the first panel.
        axes: A letter for each axis, as for `denoise`. A volume or a clip needs it.
    """
    before = Images.of(noisy, {"axes": axes}).plane()
    panels, window = [], None if sigma is None else (-3 * float(sigma), 3 * float(sigma))
    for name, output in outputs.items():
        removed = before - Images.of(output, {"axes": axes}).plane()
        window = window or display.window_of_removed(removed)
        panels.append((name, display.as_bytes(removed, window)))
    return _grid(panels, columns, 2.6)


def principal_patches(basis: Tensor | Array, patch_size: int, count: int = 12) -> Figure:
    """Draw the first rows of one image's (d, C * patch_size**2) basis."""
    rows = Images.of(
        basis[:count].reshape(len(basis[:count]), -1, patch_size, patch_size), {"axes": "NCYX"}
    )
    patches = (rows.plane(at) for at in range(len(rows.values)))
    panels = [
        (str(at), display.as_bytes(p / abs(p).max(), (-1, 1))) for at, p in enumerate(patches, 1)
    ]
    return _grid(panels, 12, 1.0)


def draw(axes: Any, title: str, pixels: Array) -> None:
    axes.imshow(pixels, cmap="gray", vmin=0, vmax=255, interpolation="antialiased")
    axes.set_title(title, fontsize=10, parse_math=False)
    axes.set_axis_off()


def _grid(panels: list[tuple[str, Array]], columns: int, inches: float) -> Figure:
    if not panels:
        raise ValueError("there must be at least one image to draw, got none")
    columns = min(columns, len(panels))
    rows = math.ceil(len(panels) / columns)
    figure = pyplot.figure(figsize=(inches * columns, (inches + 0.3) * rows), layout="constrained")
    for at, panel in enumerate(panels, 1):
        draw(figure.add_subplot(rows, columns, at), *panel)
    return figure
