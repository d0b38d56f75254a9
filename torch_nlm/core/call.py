"""From a user's tensor, through a plan, back to a tensor or an analysis."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..ops import full_precision
from . import checks, sigma, sure
from .frame import Frame, nominal_range, prepare, working_type
from .plan import Plan
from .profile import NoiseProfile
from .window import pooled


@dataclass(frozen=True)
class Analysis:
    """What `analyze` returns. "Per image" tensors have shape (B,), with B = 1 for a lone image.

    Attributes:
        output: The denoised input.
        sigma: The noise level that was used: per image, or with the batched input's axes if it
            varies over channels or pixels.
        divergence: Per image, the sum over pixels and channels of d output / d input.
        sure: Per image, the estimated mean squared error of `output`. It can be negative when the
            error is tiny or sigma is too high.
        h: The h that was used, shaped like `sigma`, if there was one.
        components: Per image, the number of principal components.
        weights: (B, members), with the input's weight last if it is included.
        choice: Per image, the index of the candidate or trial that won.
        noise: Per image, what the noise model found.
    """

    output: Tensor
    sigma: Tensor
    divergence: Tensor
    sure: Tensor
    h: Tensor | None = None
    components: Tensor | None = None
    weights: Tensor | None = None
    choice: Tensor | None = None
    noise: tuple[NoiseProfile, ...] | None = None

    def psnr(self, data_range: float | None = None) -> Tensor:
        """The estimated PSNR in dB. The range defaults to 1, or to an integer type's range."""
        peak = nominal_range(self.output.dtype) if data_range is None else data_range
        return 10 * torch.log10(peak**2 / self.sure.double().clamp_min(0))


def one_sigma_per_image(frame: Frame) -> Tensor:
    each = sigma.estimate(frame)
    return pooled(each).masked_fill(each.amax(1, keepdim=True) == 0, 0)


class Method(NamedTuple):
    """A way of denoising."""

    plan: Callable[[Frame], Plan]
    dims: int
    needs_sigma: bool = True
    estimate_sigma: Callable[[Frame], Tensor] = one_sigma_per_image

    def framed(
        self, x: Tensor, level: checks.Level | None, mask: Tensor | None, wanted: bool
    ) -> Frame:
        frame = prepare(x, self.dims, mask)
        given = None if level is None else frame.level("sigma", level)
        if not wanted or x.numel() == 0:
            return frame
        return frame.with_sigma(self.estimate_sigma(frame) if given is None else given)

    def denoise(self, x: Tensor, level: checks.Level | None, mask: Tensor | None) -> Tensor:
        with full_precision(x):
            frame = self.framed(x, level, mask, self.needs_sigma)
            if x.numel() == 0:
                return x.clone()
            return frame.restore(self.plan(frame).output(frame), x)

    def analyze(self, x: Tensor, level: checks.Level | None, mask: Tensor | None) -> Analysis:
        with full_precision(x):
            frame = self.framed(x, level, mask, True)
            if x.numel() == 0:
                nothing = frame.unit.flatten()
                return Analysis(x.clone(), nothing, nothing, nothing)
            plan = self.plan(frame)
            estimate = plan.estimate(frame)
            sums = frame.total(estimate.slope), sure.total_risk(frame, estimate)
            return analysis(frame, x, estimate.output, frame.noise, *sums, plan.chosen)


def analysis(
    frame: Frame,
    x: Tensor,
    output: Tensor,
    level: Tensor,
    divergence: Tensor,
    risk: Tensor,
    chosen: dict[str, Tensor],
    noise: tuple[NoiseProfile, ...] | None = None,
) -> Analysis:
    """Results in the frame's units, with `risk` summed over the image, as the user sees them."""
    real = working_type(x.dtype)
    return Analysis(
        frame.restore(output, x),
        reported(frame, level),
        divergence.to(real),
        (risk.detach() / frame.count() * frame.unit.flatten().double().square()).to(real),
        reported(frame, chosen["h"]) if "h" in chosen else None,
        chosen.get("components"),
        chosen["weights"].to(real) if "weights" in chosen else None,
        chosen.get("choice"),
        noise,
    )


def reported(frame: Frame, level: Tensor) -> Tensor:
    """A level in the input's units, in a shape that can be passed back in."""
    level = level * frame.unit
    return level.flatten() if level.shape[1:].numel() == 1 else frame.batched(level)
