"""Drawing the noise that `denoise` finds in an image."""

from itertools import pairwise
from typing import Any

import numpy as np
import torch
from matplotlib import pyplot
from matplotlib.figure import Figure

from ..core import display
from ..core.arranged import arranged
from ..core.display import Array
from ..modules.denoise import Denoise
from ..modules.one_call import denoise
from ..noise import spectrum
from ..noise.blocks import SIDE
from ..noise.described import estimate_of
from ..noise.estimate import NoiseEstimate
from ..noise.measures import BAND_EDGES
from ..noise.profile import NoiseProfile
from .images import Images, with_layout
from .panels import draw

_BINS, _MOST_CURVES = 12, 3
_COLOURS = ("tab:red", "tab:green", "tab:blue")


def explain(x: Any, sigma: Any = None, *, index: int | None = None, **options: Any) -> Figure:
    """Draw an image, its result and what was removed, above the noise that was measured in it.

    The lower row shows the noise against brightness, its spectrum, and its level at each place.
    A volume shows its middle slice, and a cube its first band.

    Args:
        x, sigma: As for `denoise`.
        index: Which image of a batch or frame of a video to show. By default that is the first
            image, or the middle frame, whose noise is then measured alone.
        options: Any other arguments of `denoise`.

    Examples:
        >>> import numpy as np
        >>> figure = explain(np.random.default_rng(0).poisson(30, (64, 64)).astype("uint16"))
        >>> figure.get_suptitle().startswith("Noise: gaussian, sigma 5.")
        True
    """
    options = with_layout(x, options)
    images = Images.of(x, options)
    index = images.usual_image if index is None else index
    before, after = (
        images.plane(index),
        Images.of(denoise(x, sigma, **options), options).plane(index),
    )
    profile = _profile(x, sigma, index, options)

    figure, (upper, lower) = pyplot.subplots(
        2, 3, figsize=(11, 7), layout="constrained", height_ratios=(4, 3)
    )
    figure.suptitle(f"Noise: {profile}")
    window, of_removed = (
        display.window_of(before, images.data_range),
        display.window_of_removed(before - after),
    )
    draw(upper[0], "Input", display.as_bytes(before, window))
    draw(upper[1], "Result", display.as_bytes(after, window))
    title = f"Removed, from {of_removed[0]:.3g} to {of_removed[1]:.3g}"
    draw(upper[2], title, display.as_bytes(before - after, of_removed))
    noise = estimate_of(profile)
    _against_brightness(lower[0], profile, noise, before, after)
    _spectrum(lower[1], noise)
    _map(lower[2], noise, before.shape[1:])
    return figure


def _profile(x: Any, sigma: Any, index: int, options: dict[str, Any]) -> NoiseProfile:
    """The filter has no say in what is measured, so the quickest one serves."""
    layout = (
        options.get("channel_axis", "torch"),
        options.get("axes"),
        options.get("spatial_dims", 2),
    )
    given = arranged(x, sigma, options.get("mask"), *layout)

    def own(part: Any) -> Any:
        """Take one image's part of the input, the mask or the sigma."""
        is_batched = isinstance(part, torch.Tensor) and part.ndim in (1, given.dims + 2)
        return part[index % len(part), None] if is_batched else part

    module = Denoise("fast", noise=options.get("noise", "auto"), spatial_dims=given.dims)
    image = own(given.images).to(options.get("device"))
    found = module.analyze(image, own(given.sigma), mask=own(given.mask), estimate_error=False)
    assert found.noise is not None
    return found.noise[0]


def _against_brightness(
    axes: Any, profile: NoiseProfile, noise: NoiseEstimate | None, before: Array, after: Array
) -> None:
    colours = _COLOURS if len(before) == len(_COLOURS) else ("black",)
    for channel, colour in enumerate(colours):
        is_data = np.isfinite(before[channel])
        brightness, removed = after[channel][is_data], (before - after)[channel][is_data]
        bins = [at for at in np.array_split(brightness.argsort(), _BINS) if len(at)]
        means = np.array([brightness[at].mean() for at in bins])
        measured = np.full(len(bins), profile.sigma[channel])
        if noise is not None and profile.kind != "rician":
            every = torch.tensor(means).expand(*noise.variance.shape[:2], -1)
            measured = noise.calibrated_nlf.at(every)[0, channel].sqrt().numpy()
        labels = ("measured noise", "what was removed") if channel == 0 else (None, None)
        axes.plot(means, measured, color=colour, label=labels[0])
        axes.plot(means, [removed[at].std() for at in bins], ".", color=colour, label=labels[1])
    axes.set(title="Noise against brightness", xlabel="brightness", ylabel="standard deviation")
    axes.set_ylim(0, 1.3 * axes.get_ylim()[1])
    axes.legend(fontsize=8)


def _spectrum(axes: Any, noise: NoiseEstimate | None) -> None:
    """The spectra are those of the decorrelated channels, of which the first is brightness."""
    frequencies = [(low + high) / (4 * SIDE) for low, high in pairwise((*BAND_EDGES, 1.25 * SIDE))]
    power = torch.ones(1, len(frequencies)) if noise is None else noise.power[0, :_MOST_CURVES]
    power = power / spectrum.variance(power[None]).mean().clamp_min(1e-30)
    for at, each in enumerate(power.sqrt(), 1):
        axes.plot(
            frequencies, each, ".-", label=f"component {at}" if len(power) > 1 else "measured"
        )
    axes.axhline(1, color="gray", linestyle=":", label="white noise")
    axes.set(title="Spectrum", xlabel="cycles per pixel", ylabel="amplitude, over white noise's")
    axes.set_ylim(0, 1.3 * axes.get_ylim()[1])
    axes.legend(fontsize=8)


def _map(axes: Any, noise: NoiseEstimate | None, size: tuple[int, ...]) -> None:
    factors = np.ones((1, 1)) if noise is None else (noise.log_map[0] / 2).exp().numpy()
    limits = {"vmin": 0, "vmax": max(2, factors.max())}
    shown = axes.imshow(factors, extent=(0, size[1], size[0], 0), **limits)
    axes.figure.colorbar(shown, ax=axes, label="factor on the noise")
    axes.set(title="Level by position" + ": even" * (factors.size == 1), xticks=[], yticks=[])
