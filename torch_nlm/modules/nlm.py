"""Non-local means on whole patches."""

import functools
import warnings
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..analysis import Analysis
from ..core import checks
from ..core.batch import ImageBatch
from ..core.checks import Level, Size
from ..core.choices import Aggregation, CenterName, PatchWeights
from ..core.filter import Filter
from ..core.layout import ChannelAxis
from ..methods import nlm_settings, smoothing
from ..methods.call import analyze_with
from ..methods.features import Guide
from ..methods.nlm_settings import NLMSettings
from ..methods.smoothing import Smoothing
from ..methods.windowed_call import denoise_windowed
from .base import Denoiser
from .center import JSCenterWeight, center_rule

_FIXED_GUIDE = (
    "SURE is wrong if this guide was made from the noisy image. If it was, pass the function that "
    "makes it: guide=function. If it wasn't, pass guide=lambda _: guide to say so"
)


class WindowedDenoiser(Denoiser):
    """The settings of filters that average over a search window. See `NLM`."""

    h: Smoothing
    strength: Level | None

    def __init__(
        self,
        patch_size: Size = 7,
        search_size: Size = 21,
        *,
        h: Smoothing = None,
        strength: Level | None = None,
        center: CenterName | JSCenterWeight = "one",
        patch_weights: PatchWeights = "uniform",
        aggregation: Aggregation = "pixel",
        aggregation_size: Size | None = None,
        spatial_dims: int = 2,
    ) -> None:
        super().__init__(spatial_dims)
        self.patch_size, self.search_size = patch_size, search_size
        self._keep("h", h)
        self._keep("strength", strength)
        self.center, self.patch_weights = center, patch_weights
        self.aggregation, self.aggregation_size = aggregation, aggregation_size
        smoothing.check(h, strength)
        WindowedDenoiser._settings(self)  # checks the rest

    def _settings(self) -> NLMSettings:
        """From the attributes as they are now, since users may change them."""
        return nlm_settings.checked(
            self.spatial_dims,
            self.patch_size,
            self.search_size,
            h=smoothing.size_of(self.h),
            strength=smoothing.size_of(self.strength),
            center=center_rule(self.center, self.spatial_dims),
            patch_weights=self.patch_weights,
            aggregation=self.aggregation,
            aggregation_size=self.aggregation_size,
        )

    def _as_member(self) -> NLMSettings:
        return self._settings()

    def _reach(self) -> int | None:
        return self._settings().reach

    def _needs_sigma(self) -> bool:
        return self._settings().needs_sigma

    def _fit(self, batch: ImageBatch) -> Filter:
        return self._settings()(batch)

    def extra_repr(self) -> str:
        return self._shown(
            "patch_size",
            "search_size",
            h=None,
            strength=None,
            center="one",
            patch_weights="uniform",
            aggregation="pixel",
            aggregation_size=None,
            spatial_dims=2,
        )


class NLM(WindowedDenoiser):
    """Non-local means (Buades, Coll and Morel, 2005).

        w(k, l) = exp(-|p_k - p_l|^2 / (d h^2))
        x_l = sum_k w(k, l) y_k / sum_k w(k, l)

    where p holds the d values of a patch over all channels. `h` is OpenCV's `h`.

    Args:
        patch_size: The side of the patches that are compared: odd, and one number or one per axis.
        search_size: The side of the window that is averaged over, likewise.
        h: How much to smooth, in the input's units: a number, a tensor shaped like `sigma`, an
            ``nn.Parameter`` to learn it, or an `HRule`.
        strength: ``h / sigma``, in place of `h`. With neither, a fitted default is used.
        center: The weight of the pixel itself: ``"one"``, ``"zero"``, ``"max"``, ``"stein"``, an
            `LJSCenterWeight` or a `JSCenterWeight`.
        patch_weights: ``"uniform"``, or ``"gaussian"`` to stress the middle of the patch.
        aggregation: ``"patch"`` gives a pixel pair the mean weight of the patch pairs covering it.
        aggregation_size: The side of that cover, if not the patch's.
        spatial_dims: 2 for pictures, 3 for volumes and video.

    Examples:
        >>> import torch
        >>> NLM(7, 21, h=0.1)(torch.rand(2, 3, 32, 32)).shape
        torch.Size([2, 3, 32, 32])
    """

    def forward(
        self,
        x: Tensor,
        sigma: Level | None = None,
        *,
        mask: Tensor | None = None,
        guide: Guide | None = None,
    ) -> Tensor:
        """Denoise `x`. With a `guide`, compare that one's patches in place of x's own.

        The guide is an image of x's size with any channels, or a function or module that makes
        one from a batch of floats.
        """
        settings = replace(self._settings(), guide=guide)
        return denoise_windowed(settings, x, sigma, mask, self.spatial_dims)

    def analyze(
        self,
        x: Any,
        sigma: Any = None,
        *,
        mask: Any = None,
        channel_axis: ChannelAxis = "torch",
        axes: str | None = None,
        guide: Guide | None = None,
    ) -> Analysis:
        """See `Denoiser.analyze`. A `guide` that is a tensor has the modules' own layout.

        SURE has to know how the guide depends on x, so pass the function that makes it. A tensor
        other than x itself is taken as independent, with a warning.
        """
        analyze = functools.partial(self._analyze, guide=guide)
        return self._on_arranged(analyze, x, sigma, mask, channel_axis, axes)

    def _analyze(
        self, x: Tensor, sigma: Level | None, mask: Tensor | None, guide: Guide | None = None
    ) -> Analysis:
        if isinstance(guide, Tensor):
            if guide.shape == x.shape and guide.device == x.device and torch.equal(guide, x):
                guide = None
            else:
                warnings.warn(_FIXED_GUIDE, UserWarning, stacklevel=4)
        settings = replace(self._settings(), guide=guide)
        return analyze_with(settings, x, sigma, mask, self.spatial_dims)


class CornerNLM(WindowedDenoiser):
    """NLM that also compares Harris corner maps c (Avanaki, Diyanat and Sodagari, 2008).

        w(k, l) = exp(-(mean (p_k - p_l)^2 + gamma mean (c_k - c_l)^2) / h^2)

    Takes `NLM`'s arguments, for pictures only.

    Args:
        corner_weight: The factor gamma. Zero gives `NLM`.

    Examples:
        >>> CornerNLM(5, 11, corner_weight=0.5)(torch.rand(1, 32, 32), 0.1).shape
        torch.Size([1, 32, 32])
    """

    def __init__(
        self,
        patch_size: Size = 7,
        search_size: Size = 21,
        corner_weight: float = 1.0,
        *,
        h: Smoothing = None,
        strength: Level | None = None,
        center: CenterName | JSCenterWeight = "one",
        patch_weights: PatchWeights = "uniform",
        aggregation: Aggregation = "pixel",
        aggregation_size: Size | None = None,
    ) -> None:
        super().__init__(
            patch_size,
            search_size,
            h=h,
            strength=strength,
            center=center,
            patch_weights=patch_weights,
            aggregation=aggregation,
            aggregation_size=aggregation_size,
        )
        self.corner_weight = checks.number("corner_weight", corner_weight)

    @classmethod
    def small(
        cls, corner_weight: float = 1.0, *, h: Smoothing = None, strength: Level | None = None
    ) -> "CornerNLM":
        """The paper's windows: 3x3 patches in a 5x5 search."""
        return cls(3, 5, corner_weight, h=h, strength=strength)

    def _settings(self) -> NLMSettings:
        return replace(super()._settings(), corner_weight=self.corner_weight)

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, corner_weight={self.corner_weight}"
