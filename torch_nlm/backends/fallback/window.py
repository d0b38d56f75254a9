"""The windowed op, forward and backward."""

import torch
from torch import Tensor

from ..contract import SumGradients, Sums, Window, WindowGradients
from .divergence import DistanceSlopes
from .fans import Pairs
from .sliding import separable_sum, zero_pad


def window_forward(window: Window, basis: Tensor | None, out: Sums) -> None:
    channels, guides = window.values.shape[1], window.guide.shape[1]
    slopes = DistanceSlopes(window, basis) if out.difference_slope.numel() else None
    pairs = Pairs(window, max(channels, guides) if basis is None else channels * guides)
    for tensor in out:
        tensor.zero_()
    for fan in pairs.fans():
        guide_steps, value_steps = pairs.guide_steps(fan), pairs.value_steps(fan)
        distances = pairs.distances(guide_steps)
        slope = slopes(fan, guide_steps) if slopes else None
        for m, search in enumerate(window.searches):
            if (present := pairs.present(fan, search)) is None:
                continue
            weights = pairs.average(pairs.weights(distances, m, present), present)
            out.weight[:, m] += weights.sum(2)
            out.differences[:, m] += (weights * value_steps).sum(2)
            if slope is not None:
                weighted = weights * slope
                out.weight_slope[:, m] += weighted.sum(2)
                out.difference_slope[:, m] += weighted.mul_(value_steps).sum(2)
            if out.largest.numel():
                best, where = weights.max(2)
                codes = fan.codes(search, best).flatten()[where]
                out.nearest[:, m] = torch.where(best > out.largest[:, m], codes, out.nearest[:, m])
                out.largest[:, m] = torch.maximum(best, out.largest[:, m])


def window_backward(window: Window, grad: SumGradients, out: WindowGradients) -> None:
    pairs = Pairs(window, max(window.values.shape[1], window.guide.shape[1]))
    search = window.searches[0]
    for tensor in out:
        tensor.zero_()
    far_values, far_guide = (zero_pad(t, pairs.reach).clone() for t in (out.values, out.guide))
    for fan in pairs.fans():
        present = pairs.present(fan, search)
        assert present is not None
        guide_steps = pairs.guide_steps(fan)
        distances = pairs.distances(guide_steps)
        weights = pairs.weights(distances, 0, present)
        pairs.scatter(
            far_values, fan, pairs.average(weights, present) * grad.differences[:, :, None]
        )

        grad_weights = (pairs.value_steps(fan) * grad.differences[:, :, None]).sum(1, keepdim=True)
        grad_weights += grad.weight[:, :, None]
        if grad.largest is not None and grad.nearest is not None:
            chosen = grad.nearest[:, :, None] == fan.codes(search, weights)
            grad_weights += chosen * grad.largest[:, :, None]
        grad_exponent = pairs.average(grad_weights.mul_(present), present).mul_(weights)
        if out.decay.numel():
            out.decay.sub_((grad_exponent * distances).sum(2))
        spread = zero_pad(grad_exponent * window.decay[:, :, None], [s - 1 for s in window.patch])
        grad_steps = separable_sum(spread, window.taps) * guide_steps.mul_(2)
        out.guide.add_(grad_steps.sum(2))
        pairs.scatter(far_guide, fan, grad_steps.neg_())
    inward = [-reach for reach in pairs.reach]
    out.values.add_(zero_pad(far_values, inward))
    out.guide.add_(zero_pad(far_guide, inward))
