"""Comparing a native backend with the torch fallback on the CPU, and timing it."""

import functools
import time
from collections.abc import Callable, Iterator
from typing import Literal

import torch
from torch import Tensor

from .. import NLM, PCANLM, SVDNLM, Denoise, GroupWiener, backend
from ..core.choices import QUALITIES
from ..modules.base import Denoiser

Native = Literal["cuda", "cpu"]

TOLERANCE = 1e-3
SIGMA = 0.1
CHECKED_SHAPE, TIMED_SHAPE = (1, 3, 56, 72), (1, 3, 512, 512)
TIMED_SECONDS = 0.2


def check(name: Native) -> bool:
    """Prints a line for each comparison, and then the times if all agreed."""
    passed = True
    for label, difference in _comparisons(name):
        try:
            error = difference()
            verdict = f"difference {error:.1e}: {'ok' if error <= TOLERANCE else 'FAILED'}"
            passed &= error <= TOLERANCE
        except RuntimeError as fault:
            verdict, passed = f"FAILED: {fault}", False
        print(f"check {name}: {label}: {verdict}", flush=True)
    if passed:
        with backend(name):
            _print_times(name)
    return passed


def _comparisons(name: Native) -> Iterator[tuple[str, Callable[[], float]]]:
    for label, case in _methods().items():
        yield label, functools.partial(_of_method, name, *case)
    for level in QUALITIES:
        yield level, functools.partial(_of_call, name, Denoise(level))
    yield "backward pass", functools.partial(_of_call, name, _gradient)
    if name == "cuda":
        yield "graph capture", _of_graph


def _methods() -> dict[str, tuple[Denoiser, tuple[int, ...], torch.dtype]]:
    """Those that rank candidates do it in float64, where rounding can't change the ranks."""
    single, twice = torch.float32, torch.float64
    return {
        "NLM": (NLM(7, 11), (2, 1, 37, 45), single),
        "NLM, patch aggregation": (NLM(5, 7, aggregation="patch"), (1, 3, 37, 45), single),
        "NLM, volume": (NLM(3, 5, spatial_dims=3), (1, 1, 6, 18, 35), single),
        "PCANLM": (PCANLM(5, 9, 6), (1, 3, 37, 45), single),
        "NLM, large patch": (NLM(27, 3), (1, 1, 20, 24), single),
        "SVDNLM": (SVDNLM(5, 200), (1, 1, 20, 24), twice),
        "GroupWiener": (GroupWiener(NLM(3, 7), patch_size=4, search_size=9), (1, 1, 20, 24), twice),
    }


def _picture(shape: tuple[int, ...], dtype: torch.dtype = torch.float32) -> Tensor:
    noise = torch.randn(shape, generator=torch.Generator().manual_seed(0), dtype=dtype)
    waves = torch.arange(shape[-1]).div(4).sin() * torch.linspace(0.1, 0.5, shape[-2])[:, None]
    return waves + SIGMA * noise


def _of_method(name: Native, module: Denoiser, shape: tuple[int, ...], dtype: torch.dtype) -> float:
    """The largest difference in the output, the divergence and the gradient."""

    def results(x: Tensor) -> Tensor:
        result = module.analyze(x.requires_grad_(), SIGMA)
        (gradient,) = torch.autograd.grad(result.output.square().sum(), x)
        parts = (result.output, result.divergence / x[0].numel(), gradient)
        return torch.cat([part.flatten() for part in parts])

    return float(_difference(name, results, _picture(shape, dtype)).abs().max())


def _of_call(name: Native, call: Callable[[Tensor], Tensor]) -> float:
    """The mean difference, since rounding may change a few matches."""
    return float(_difference(name, call, _picture(CHECKED_SHAPE)).abs().mean())


def _difference(name: Native, call: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    with backend("torch"):
        expected = call(x.clone())
    with backend(name):
        actual = call(x.to(name))
    return actual.detach().cpu() - expected.detach()


def _gradient(x: Tensor) -> Tensor:
    output = Denoise("fast")(x.requires_grad_())
    return torch.autograd.grad(output.square().sum(), x)[0]


def _of_graph() -> float:
    """A fitted layer is captured on one picture, and replayed on another."""
    x = _picture(CHECKED_SHAPE)
    with backend("torch"):
        layer, other = Denoise().fit(x), x.flip(-1)
        expected = layer(other)
    with backend("cuda"):
        given, graph = x.to("cuda"), torch.cuda.CUDAGraph()
        layer.to("cuda")(given)
        with torch.cuda.graph(graph):
            output = layer(given)
    given.copy_(other)
    graph.replay()
    return float((output.cpu() - expected).abs().mean())


def _print_times(name: Native) -> None:
    x = _picture(TIMED_SHAPE).to(name)
    size = "x".join(map(str, TIMED_SHAPE[2:]))
    for level in QUALITIES:
        blind, fitted = (_milliseconds(each, x) for each in (Denoise(level), Denoise(level).fit(x)))
        print(f"time {name}: {level}, {size} RGB: {blind:.1f} ms, fitted {fitted:.1f} ms")


def _milliseconds(layer: Denoise, x: Tensor) -> float:
    """The least of several calls. The first may have to compile kernels."""
    times: list[float] = []
    while len(times) < 2 or sum(times[1:]) < TIMED_SECONDS:
        start = time.perf_counter()
        layer(x).flatten()[0].item()  # which waits for a GPU
        times.append(time.perf_counter() - start)
    return 1000 * min(times)
