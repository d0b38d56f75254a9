"""From a user's tensor, through a fitted filter, back to a tensor or an analysis."""

from collections.abc import Callable

from torch import Tensor

from ..core.call import Analysis, analysis
from ..core.checks import Level
from ..core.filter import Fit
from ..core.frame import Frame, prepare
from ..noise import white
from ..ops import full_precision
from . import sure

SigmaEstimator = Callable[[Frame], Tensor]


def denoise_with(
    fit: Fit,
    x: Tensor,
    sigma: Level | None,
    mask: Tensor | None,
    dims: int,
    estimate_sigma: SigmaEstimator | None = white.one_per_image,
) -> Tensor:
    """`estimate_sigma` is None for a method that has no use for sigma."""
    with full_precision(x):
        frame = _framed(x, sigma, mask, dims, estimate_sigma)
        if x.numel() == 0:
            return x.clone()
        output = fit(frame).apply(frame)
        return frame.restore(output, x)


def analyze_with(
    fit: Fit,
    x: Tensor,
    sigma: Level | None,
    mask: Tensor | None,
    dims: int,
    estimate_sigma: SigmaEstimator = white.one_per_image,
) -> Analysis:
    with full_precision(x):
        frame = _framed(x, sigma, mask, dims, estimate_sigma)
        if x.numel() == 0:
            nothing = frame.unit.flatten()
            return Analysis(x.clone(), nothing, nothing, nothing)
        fitted = fit(frame)
        estimate = fitted.apply_with_slopes(frame)
        return analysis(
            frame,
            x,
            output=estimate.output,
            sigma=frame.noise,
            divergence=frame.total(estimate.slope),
            risk=sure.reported_risk(frame, estimate),
            choices=fitted.choices,
        )


def _framed(
    x: Tensor,
    sigma: Level | None,
    mask: Tensor | None,
    dims: int,
    estimate_sigma: SigmaEstimator | None,
) -> Frame:
    frame = prepare(x, dims, mask)
    given = None if sigma is None else frame.level("sigma", sigma)
    if estimate_sigma is None or x.numel() == 0:
        return frame
    return frame.with_sigma(estimate_sigma(frame) if given is None else given)
