"""The one call, and noise models around any denoiser."""

import torch
from torch import Tensor, nn

from ..core import checks, levels, wiener
from ..core.call import Analysis, analysis
from ..core.checks import Level
from ..core.frame import Frame, prepare
from ..core.plan import Plan
from ..noise.apply import Modelled
from ..noise.models import NoiseModel, model_of
from ..ops import full_precision
from .base import Denoiser, common_dims, plan_of

QUALITIES = ("fast", "balanced", "best")


class ModelledDenoiser(Denoiser):
    """Finds each image's noise, makes it white, and runs `_white_plan`."""

    def __init__(self, noise: str | NoiseModel, spatial_dims: int) -> None:
        super().__init__(spatial_dims)
        model_of(noise)
        self.noise = noise

    def forward(
        self, x: Tensor, sigma: Level | None = None, *, mask: Tensor | None = None
    ) -> Tensor:
        """See `Denoiser.forward`. A given `sigma` means white noise of that level."""
        if torch.compiler.is_compiling():
            # The path depends on the noise that is found, so there is no one graph to compile.
            return torch.compiler.disable(self._denoise)(x, sigma, mask)
        return self._denoise(x, sigma, mask)

    def analyze(
        self, x: Tensor, sigma: Level | None = None, *, mask: Tensor | None = None
    ) -> Analysis:
        """See `Denoiser.analyze`. The result's `noise` says what was found in each image."""
        with full_precision(x):
            frame = self._frame(x, sigma, mask)
            if x.numel() == 0:
                return super().analyze(x)
            output, level, divergence, risk, chosen, profiles = self._modelled(frame).report()
            return analysis(frame, x, output, level, divergence, risk, chosen, tuple(profiles))

    def _denoise(self, x: Tensor, sigma: Level | None, mask: Tensor | None) -> Tensor:
        with full_precision(x):
            frame = self._frame(x, sigma, mask)
            return frame.restore(self._modelled(frame).output(), x) if x.numel() else x.clone()

    def _frame(self, x: Tensor, sigma: Level | None, mask: Tensor | None) -> Frame:
        frame = prepare(x, self.spatial_dims, mask)
        return frame if sigma is None else frame.with_sigma(frame.level("sigma", sigma))

    def _modelled(self, frame: Frame) -> Modelled:
        return Modelled(frame, model_of(self.noise), self._white_plan)

    def _plan(self, frame: Frame) -> Plan:
        # Inside a bank, the bank's sigma holds.
        return self._white_plan(frame)

    def _white_plan(self, frame: Frame) -> Plan:
        raise NotImplementedError


class WithNoise(ModelledDenoiser):
    """Runs a denoiser that expects white noise on images with other noise.

    Args:
        denoiser: Any module, as for `SureLET`. Under Poisson-Gaussian and Rician noise it sees a
            stabilised image with sigma 1, so give it a `strength`, not an absolute `h`.
        noise: A model from `torch_nlm.noise`, or its name, as for `denoise`.
        spatial_dims: Taken from `denoiser` if None.
    """

    def __init__(
        self,
        denoiser: nn.Module,
        noise: str | NoiseModel = "auto",
        *,
        spatial_dims: int | None = None,
    ) -> None:
        super().__init__(noise, common_dims("denoiser", [denoiser], spatial_dims))
        self.denoiser = denoiser

    def _white_plan(self, frame: Frame) -> Plan:
        return plan_of(self.denoiser, frame)

    def extra_repr(self) -> str:
        return self._settings("noise", spatial_dims=2)


class Denoise(ModelledDenoiser):
    """`denoise` as a module."""

    def __init__(
        self, quality: str = "balanced", *, noise: str | NoiseModel = "auto", spatial_dims: int = 2
    ) -> None:
        super().__init__(noise, spatial_dims)
        checks.choice("quality", quality, QUALITIES)
        self.quality = quality

    def _white_plan(self, frame: Frame) -> Plan:
        if self.quality != "best":
            return levels.plan(frame, self.quality)
        stages = wiener.default_stages(frame.dims, frame.image.shape[1])
        return wiener.refine(frame, levels.plan(frame, "balanced"), stages)

    def extra_repr(self) -> str:
        return self._settings("quality", "noise", spatial_dims=2)


def denoise(
    x: Tensor,
    sigma: Level | None = None,
    *,
    quality: str = "balanced",
    noise: str | NoiseModel = "auto",
    spatial_dims: int = 2,
    mask: Tensor | None = None,
) -> Tensor:
    """Denoise images or volumes, finding the noise and every parameter from the data.

    Args:
        x: (B, C, H, W), (C, H, W) or (H, W), of any real type; one more axis for volumes.
        sigma: If given, the noise is white with this deviation, in x's units.
        quality: ``"fast"`` is one pass of NLM. ``"balanced"`` combines several by SURE. ``"best"``
            refines that with a Wiener filter on groups of patches.
        noise: ``"gaussian"``, ``"poisson-gaussian"``, ``"correlated"``, ``"rician"``, a model from
            `torch_nlm.noise`, or ``"auto"`` to choose among the first three for each image.
        spatial_dims: 2 for pictures, 3 for volumes and video.
        mask: True where pixels are to be left alone and not learnt from.

    Returns:
        A tensor of x's shape, type and device.

    Example:
        >>> noisy = 0.5 + 0.1 * torch.randn(3, 64, 64)
        >>> bool(denoise(noisy).std() < 0.02)
        True
    """
    return Denoise(quality, noise=noise, spatial_dims=spatial_dims)(x, sigma, mask=mask)
