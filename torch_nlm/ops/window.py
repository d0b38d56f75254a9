"""The windowed op: weighted sums over each pixel's search window. See csrc/nlm.h."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .. import backends
from ..backends.contract import (
    MAX_MEMBERS,
    MAX_PATCH,
    MAX_WINDOW,
    SumGradients,
    Sums,
    Window,
    WindowGradients,
)
from ..backends.fallback import plain, portable
from .modes import is_onnx_export, is_transformed
from .registry import (
    NOT_IN_ONNX,
    Rules,
    define,
    expect,
    expect_real,
    expect_sides,
    gradients,
    pulled_back,
    with_derivatives,
    without_tangents,
)

_INPUTS = (
    "Tensor values, Tensor guide, Tensor decay, Tensor? valid, "
    "int[] patch, float[] taps, int[] searches, int[] aggregate"
)


def window_sums(
    window: Window, *, largest: bool = False, slopes: bool = False, basis: Tensor | None = None
) -> Sums:
    """Run the op. `slopes` adds the divergence terms, of a guide that is the values themselves
    or else their projection on `basis`. Those terms carry no gradient."""
    if is_onnx_export():
        if slopes:
            raise RuntimeError(f"SURE {NOT_IN_ONNX}")
        if window.values.dtype == torch.float64:
            raise RuntimeError("ONNX Runtime has no convolution in float64; export for float32")
        differences, weight, peak = portable.window_sums(window, largest=largest)
        return Sums(differences, weight, peak, *[weight[:, :, :0]] * 3)
    taps = [float(tap) for axis in window.taps for tap in axis]
    searches = [side for search in window.searches for side in search]
    sizes = (list(window.patch), taps, searches, list(window.aggregate))
    basis = None if basis is None else basis.detach()
    return Sums(*_sums(*window[:4], *sizes, largest, slopes, basis))


def _window(arguments: Sequence[Any]) -> Window:
    """Check the op's flat arguments and put them back together."""
    values, guide, decay, valid, patch, taps, searches, aggregate = arguments
    expect_real("values", values, 5)
    expect_real("guide", guide, 5)
    expect_sides("patch", patch, MAX_PATCH, odd=True)
    expect_sides("aggregate", aggregate, MAX_PATCH, odd=True)
    members = [searches[i : i + 3] for i in range(0, len(searches), 3)]
    if not 1 <= len(members) <= MAX_MEMBERS:
        raise ValueError(f"searches must hold 1 to {MAX_MEMBERS} windows, got {len(members)}")
    for search in members:
        expect_sides("search", search, MAX_WINDOW, odd=True)
        if math.prod(search) > MAX_WINDOW:
            raise ValueError(f"search must hold at most {MAX_WINDOW} pixels, got {search}")
    ends = list(itertools.accumulate(patch, initial=0))
    axes = [taps[lo:hi] for lo, hi in itertools.pairwise(ends)]
    if len(taps) != ends[-1] or any(a != a[::-1] or a[len(a) // 2] != 1 for a in axes):
        raise ValueError(f"taps must be symmetric about a 1 on each axis of {patch}, got {taps}")
    batch, size = values.shape[0], values.shape[2:]
    padded = [n + side - 1 for n, side in zip(size, patch, strict=True)]
    expect("guide", guide, (batch, guide.shape[1], *padded), values)
    extent = (1, 1, 1) if decay.shape[2:] == (1, 1, 1) else size
    expect("decay", decay, (batch, len(members), *extent), values)
    expect("valid", valid, (batch, 1, *size), values)
    return Window(values, guide, decay, valid, patch, axes, members, aggregate)


def _allocate_sums(*arguments: Any) -> tuple[Tensor, ...]:
    window = _window(arguments[:8])
    largest, slopes, basis = arguments[8:]
    batch, channels, *size = window.values.shape
    guides = window.guide.shape[1]
    if slopes and basis is not None:
        expect_sides("the basis's patch", basis.shape[3:], MAX_PATCH, odd=True)
        expect("basis", basis, (batch, guides, channels, *basis.shape[3:]), window.values)
    if slopes and (
        math.prod(window.aggregate) > 1
        or (guides != channels if basis is None else math.prod(window.patch) > 1)
    ):
        raise ValueError("slopes need pixel aggregation, and the values or a projection as guide")
    planes = (channels, 1, int(largest), int(largest), *[channels if slopes else 0] * 2)
    return tuple(window.values.new_empty(batch, len(window.searches), n, *size) for n in planes)


def _compute_sums(*arguments: Any) -> tuple[Tensor, ...]:
    out = _allocate_sums(*arguments)
    if out[0].numel():
        backend = backends.select(out[0].device)
        backend.window_forward(_window(arguments[:8]), arguments[10], Sums(*out))
    return out


def _allocate_gradients(*arguments: Any) -> tuple[Tensor, ...]:
    values, guide, rate, _, _, _, searches, _ = _window(arguments[:8])
    plane = (values.shape[0], 1, *values.shape[2:])
    if arguments[12] and rate.shape != plane:
        raise ValueError("the backward op gives the gradient of decay only for a map")
    if len(searches) != 1:
        raise ValueError(f"the backward op takes one member, got {len(searches)}")
    for name, tensor in zip(SumGradients._fields, arguments[8:12], strict=True):
        expect(name, tensor, values.shape if name == "differences" else plane, values)
    decay = values.new_empty(plane[0], int(arguments[12]), *plane[2:])
    return values.new_empty(values.shape), guide.new_empty(guide.shape), decay


def _compute_gradients(*arguments: Any) -> tuple[Tensor, ...]:
    out = _allocate_gradients(*arguments)
    if out[0].numel():
        grad = SumGradients(*arguments[8:12])
        backend = backends.select(out[0].device)
        backend.window_backward(_window(arguments[:8]), grad, WindowGradients(*out))
    return out


_forward = define(
    f"window_sums({_INPUTS}, bool largest, bool slopes, Tensor? basis) "
    "-> (Tensor, Tensor, Tensor, Tensor, Tensor, Tensor)",
    _allocate_sums,
    _compute_sums,
)
_backward = define(
    f"window_sums_backward({_INPUTS}, Tensor grad_differences, Tensor grad_weight, "
    "Tensor? grad_largest, Tensor? nearest, bool want_decay) -> (Tensor, Tensor, Tensor)",
    _allocate_gradients,
    _compute_gradients,
)


def _save(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
    sums = Sums(*output)
    ctx.save_for_backward(*inputs[:4], sums.weight, sums.nearest)
    ctx.mark_non_differentiable(sums.nearest, sums.difference_slope, sums.weight_slope)
    ctx.settings, ctx.backend = inputs[4:9], backends.forced.get()
    ctx.want_decay = inputs[2].requires_grad or is_transformed()


def _grad_of_decay(guide: Tensor, grad_guide: Tensor, decay: Tensor) -> Tensor:
    """The sums depend on decay times squares of the guide, so one gradient gives the other."""
    # By sorting, since torch's median refuses to run deterministically on a GPU.
    ordered = guide[..., ::8, ::8].flatten(2).sort(-1).values
    middle = ordered[..., (ordered.shape[-1] - 1) // 2, None, None, None]
    scaled = ((guide - middle) * grad_guide).sum((1, 2, 3, 4), keepdim=True)
    return scaled / (2 * decay).clamp_min(torch.finfo(decay.dtype).tiny)


def _differentiate(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
    values, guide, decay, valid, weight, nearest = ctx.saved_tensors
    *sizes, largest = ctx.settings

    def quick(*tensors: Any) -> list[Tensor]:
        with backends.forcing(ctx.backend):
            return _gradients(*tensors, settings=ctx.settings, want_decay=ctx.want_decay)

    def in_tensor_code(*tensors: Any) -> Sequence[Tensor]:
        def sums(*inputs: Tensor) -> Sequence[Tensor]:
            return plain.window_sums(_window((*inputs, tensors[6], *sizes)))[: 2 + largest]

        return pulled_back(sums, tensors[:3], tensors[3 : 5 + largest])

    inputs = (values, guide, decay, *grads[:3])
    return *gradients(quick, in_tensor_code, inputs, (valid, weight, nearest)), *[None] * 8


def _gradients(*tensors: Any, settings: Sequence[Any], want_decay: bool) -> list[Tensor]:
    values, guide, decay, of_differences, of_weight, of_largest, valid, weight, nearest = tensors
    patch, taps, searches, aggregate, largest = settings
    want_map = want_decay and decay.shape[2:] != (1, 1, 1)
    grad_values, grad_guide, grad_decays = -(of_differences * weight).sum(1), None, []
    for m in range(decay.shape[1]):
        rate, search = decay[:, m : m + 1], searches[3 * m : 3 * m + 3]
        peak = (of_largest[:, m], nearest[:, m]) if largest else (None, None)
        window = (values, guide, rate, valid, patch, taps, search, aggregate)
        part = _backward(*window, of_differences[:, m], of_weight[:, m], *peak, want_map)
        grad_values = grad_values + part[0]
        grad_guide = part[1] if grad_guide is None else grad_guide + part[1]
        if want_decay:
            grad_decays.append(part[2] if want_map else _grad_of_decay(guide, part[1], rate))
    assert grad_guide is not None
    return [
        grad_values,
        grad_guide,
        torch.cat(grad_decays, 1) if want_decay else torch.zeros_like(decay),
    ]


def _plain_sums(*arguments: Any) -> tuple[Tensor, ...]:
    largest, slopes, _ = arguments[8:]
    differences, weight, peak = plain.window_sums(_window(arguments[:8]))
    unwanted = weight[:, :, :0]
    rest = without_tangents(_forward, *arguments)[3:] if slopes else (unwanted,) * 3
    return differences, weight, peak if largest else unwanted, *rest


_sums = with_derivatives(_forward, Rules(_save, _differentiate, _plain_sums))
