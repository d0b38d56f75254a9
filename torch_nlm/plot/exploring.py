"""A notebook widget for trying settings on one's own data."""

import functools
from typing import Any

import ipywidgets
import numpy as np

from ..core import display
from ..core.choices import QUALITIES
from ..modules.one_call import denoise
from .images import Images, with_layout

_PANEL_SIDE, _ZOOMS = 320, (1, 2, 4, 8, 16)
_PANELS = ("Input", "Result", "Removed")


def explore(x: Any, sigma: Any = None, **options: Any) -> Any:
    """Return a widget that shows the input, the result and what was removed, for any setting.

    It has controls for the quality, the strength, the zoom and the position, and for the image,
    frame, slice or channel where there are several. Each new setting denoises all of `x`, so pass
    a part of a large array.

    Args:
        x, sigma: As for `denoise`.
        options: Any other arguments of `denoise`, such as ``axes="TYX"`` for a clip.

    Returns:
        An `ipywidgets.VBox`. Its `result` is the denoised `x` under the current settings, and its
        `controls` are a dict of its widgets.

    Examples:
        >>> import torch
        >>> widget = explore(torch.randn(64, 64))
        >>> widget.controls["strength"].value = 0
        >>> bool(widget.result.std() > 0.9)
        True
    """
    return _Explorer(x, sigma, with_layout(x, options))


class _Explorer(ipywidgets.VBox):
    def __init__(self, x: Any, sigma: Any, options: dict[str, Any]) -> None:
        self._images = Images.of(x, options)

        @functools.lru_cache(len(QUALITIES))
        def denoised(quality: Any, strength: float) -> tuple[Any, Images]:
            settings: dict[str, Any] = {"quality": quality, "strength": strength}
            result = denoise(x, sigma, **options | settings)
            return result, Images.of(result, options)

        self._denoised, self.controls = denoised, _controls(self._images, options)
        self.panels = {name: ipywidgets.Image(format="png") for name in _PANELS}
        self._titles = {name: ipywidgets.Label(name) for name in _PANELS}
        columns = [ipywidgets.VBox([self._titles[name], self.panels[name]]) for name in _PANELS]
        wrapping = {"flex_flow": "row wrap", "grid_gap": "0 8px"}
        rows = [*self.controls.values()], columns
        super().__init__([ipywidgets.HBox(row, layout=wrapping) for row in rows])
        self._draw()
        for control in self.controls.values():
            control.observe(lambda _: self._draw(), "value")

    def _draw(self) -> None:
        chosen = {name: control.value for name, control in self.controls.items()}
        self.result, results = self._denoised(chosen["quality"], chosen["strength"])
        place = (
            chosen.get("image", chosen.get("frame")),
            chosen.get("slice"),
            chosen.get("channel", 0),
        )
        before, after = self._images.plane(*place), results.plane(*place)
        window = display.window_of(before, self._images.data_range)
        of_removed = display.window_of_removed(before - after)
        self._titles["Removed"].value = f"Removed, from {of_removed[0]:.3g} to {of_removed[1]:.3g}"
        middle = chosen["row"], chosen["column"]
        rows, columns = _shown_pixels(before.shape[1:], middle, chosen["zoom"])
        planes = (before, window), (after, window), (before - after, of_removed)
        for panel, (values, limits) in zip(self.panels.values(), planes, strict=True):
            pixels = display.as_bytes(values[:, rows][:, :, columns], limits)
            panel.value = display.encoded(pixels, "png")


def _controls(images: Images, options: dict[str, Any]) -> dict[str, Any]:
    count, channels, slices, height, width = images.values.shape
    strength, zoom = options.get("strength", 1.0), _PANEL_SIDE // max(height, width)
    controls = {
        "quality": ipywidgets.Dropdown(options=QUALITIES, value=options.get("quality", "balanced")),
        "strength": ipywidgets.FloatSlider(strength, max=max(3, strength), step=0.05),
        "zoom": ipywidgets.Dropdown(
            options=[("whole", 0), *((f"{each}x", each) for each in _ZOOMS)],
            value=max(each for each in _ZOOMS if each <= max(zoom, 1)),
        ),
    }
    lengths = {"row": height, "column": width, "slice": slices}
    lengths |= {"frame" if images.is_video else "image": count}
    lengths |= {} if channels in (3, 4) else {"channel": channels}
    for name, length in lengths.items():
        if length > 1 or name in ("row", "column"):
            start = 0 if name in ("image", "channel") else length // 2
            controls[name] = ipywidgets.IntSlider(start, max=length - 1)
    controls["strength"].continuous_update = False
    for name, control in controls.items():
        control.description = name
    return controls


def _shown_pixels(
    size: tuple[int, ...], middle: tuple[int, int], zoom: float
) -> list[display.Array]:
    """Return the row and the column of the image that each pixel of a panel shows."""
    zoom, lines = zoom or _PANEL_SIDE / max(size), []
    for length, at in zip(size, middle, strict=True):
        shown = min(length, int(_PANEL_SIDE / zoom + 0.5))
        start = min(max(at - shown // 2, 0), length - shown)
        lines.append(start + (np.arange(max(int(shown * zoom), 1)) / zoom).astype(int))
    return lines
