"""Fitting a rule for h to clean images, as Tasdizen and Avanaki both do."""

import copy
import math
from collections.abc import Callable, Iterable, Sequence

import torch
from torch import Tensor, nn

from . import ops
from .core import checks
from .core.inputs import in_working_type
from .methods.h_rule import HRule

_GOLDEN = (math.sqrt(5) - 1) / 2


def golden_section(loss: Callable[[float], float], lo: float, hi: float, tolerance: float) -> float:
    """The minimum of a function that falls and then rises on [lo, hi]."""
    left, right = hi - _GOLDEN * (hi - lo), lo + _GOLDEN * (hi - lo)
    at_left, at_right = loss(left), loss(right)
    while hi - lo > tolerance:
        if at_left < at_right:
            hi, right, at_right = right, left, at_left
            left = hi - _GOLDEN * (hi - lo)
            at_left = loss(left)
        else:
            lo, left, at_left = left, right, at_right
            right = lo + _GOLDEN * (hi - lo)
            at_right = loss(right)
    return (lo + hi) / 2


@torch.no_grad()
def best_h(module: nn.Module, noisy: Tensor, clean: Tensor, sigma: float) -> float:
    """The h from 0.1 to 10 sigma, to 2%, that brings `noisy` nearest to `clean`."""
    if not hasattr(module, "h") or not hasattr(module, "strength"):
        raise TypeError(f"module must take an h, as NLM does, got {type(module).__name__}")
    trial = copy.deepcopy(module)
    delattr(trial, "h")
    delattr(trial, "strength")

    def error(log_strength: float) -> float:
        vars(trial).update(h=sigma * math.exp(log_strength), strength=None)
        return float(ops.widened(trial(noisy, sigma) - clean).square().nanmean())

    return sigma * math.exp(golden_section(error, math.log(0.1), math.log(10), 0.04))


def fit_h_rule(
    module: nn.Module,
    images: Iterable[Tensor],
    sigmas: Sequence[float],
    *,
    intercept: bool = True,
    seed: int = 0,
) -> HRule:
    """Find the best h for each clean image and noise level, and fit a line in sigma.

    Args:
        module: `NLM`, `PCANLM`, `CornerNLM` or `SVDNLM`. It is left unchanged.
        images: Clean images in the units that the rule will be used in.
        sigmas: The levels of white Gaussian noise to add; two or more for an intercept.
        intercept: False fits a slope alone, which holds in any units.
        seed: For the noise.

    Examples:
        >>> import torch
        >>> from torch_nlm import NLM
        >>> stripes = (torch.arange(48) // 8 % 2).float().expand(48, 48)
        >>> layer = NLM(5, 11, h=fit_h_rule(NLM(5, 11), [stripes], [0.05, 0.1]))
    """
    levels = [checks.number("sigmas", sigma) for sigma in sigmas]
    if len(set(levels)) < 1 + intercept or min(levels) == 0:
        raise ValueError(
            f"sigmas must hold at least {1 + intercept} distinct levels above zero, got {levels}"
        )
    generator, points = torch.Generator().manual_seed(seed), []
    dims = getattr(module, "spatial_dims", 2)
    for image in [images] if isinstance(images, Tensor) and images.ndim < dims + 2 else images:
        checks.image("images", image, dims)
        clean = in_working_type(image)
        for sigma in levels:
            noise = torch.randn(clean.shape, generator=generator).to(clean)
            points.append((sigma, best_h(module, clean + sigma * noise, clean, sigma)))
    if not points:
        raise ValueError("images must hold at least one image, got none")
    sigma_values, h = torch.tensor(points, dtype=torch.float64).T
    if not intercept:
        return HRule(float((h / sigma_values).log().mean().exp()))
    centred = sigma_values - sigma_values.mean()
    slope = float(centred @ h / (centred @ centred))
    return HRule(slope, float(h.mean() - slope * sigma_values.mean()))
