"""From a user's tensor, through a fitted filter, back to a tensor or an analysis."""

from collections.abc import Callable

from torch import Tensor

from ..analysis import Analysis, analysis
from ..core.batch import ImageBatch
from ..core.checks import Level
from ..core.filter import Fit
from ..core.inputs import prepare
from ..noise import white
from ..ops import full_precision
from . import sure

SigmaEstimator = Callable[[ImageBatch], Tensor]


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
        batch = _framed(x, sigma, mask, dims, estimate_sigma)
        if x.numel() == 0:
            return x.clone()
        output = fit(batch).apply(batch)
        return batch.restore(output, x)


def analyze_with(
    fit: Fit,
    x: Tensor,
    sigma: Level | None,
    mask: Tensor | None,
    dims: int,
    estimate_sigma: SigmaEstimator = white.one_per_image,
) -> Analysis:
    with full_precision(x):
        batch = _framed(x, sigma, mask, dims, estimate_sigma)
        if x.numel() == 0:
            nothing = batch.unit.flatten()
            return Analysis(x.clone(), nothing, nothing, nothing)
        fitted = fit(batch)
        estimate = fitted.apply_with_slopes(batch)
        return analysis(
            batch,
            x,
            output=estimate.output,
            sigma=batch.sigma,
            divergence=batch.total(estimate.slope),
            risk=sure.reported_risk(batch, estimate),
            choices=fitted.choices,
        )


def _framed(
    x: Tensor,
    sigma: Level | None,
    mask: Tensor | None,
    dims: int,
    estimate_sigma: SigmaEstimator | None,
) -> ImageBatch:
    batch = prepare(x, dims, mask)
    given = None if sigma is None else batch.level("sigma", sigma)
    if estimate_sigma is None or x.numel() == 0:
        return batch
    return batch.with_sigma(estimate_sigma(batch) if given is None else given)
