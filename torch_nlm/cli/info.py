"""Show which backends can run here, and why any can't."""

from argparse import ArgumentParser, Namespace
from typing import Literal

import torch
from torch import Tensor

from .. import NLM, PCANLM, SVDNLM, GroupWiener, __version__, backend, backend_info
from ..modules.base import Denoiser

TOLERANCE = 1e-3


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--check", action="store_true", help="compare each backend with the torch fallback"
    )


def run(arguments: Namespace) -> int:
    info = backend_info()
    print(f"torch-nlm {__version__}, torch {torch.__version__}")
    details = {"cpu": f" (C++, {info['instruction_set']}, {info['threads']} threads)"}
    if "cuda" in info["available"]:
        details["cuda"] = f" ({torch.cuda.get_device_name()})"
    for name in info["available"]:
        print(f"{name}: available{details.get(name, '')}")
    for name, reason in info["unavailable"].items():
        print(f"{name}: not available: {reason}")
    if not arguments.check:
        return 0
    native = [name for name in info["available"] if name != "torch"]
    passed = [_check(name) for name in native]
    if not native:
        print("check: there is no native backend to compare")
    return int(not all(passed))


def _cases() -> dict[str, tuple[Denoiser, tuple[int, ...], torch.dtype]]:
    """Between them they run every kernel. Those that rank candidates do it in float64, where
    rounding can't change the ranks."""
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


def _results(module: Denoiser, x: Tensor) -> list[Tensor]:
    x = x.detach().requires_grad_()
    result = module.analyze(x, 0.1)
    (gradient,) = torch.autograd.grad(result.output.square().sum(), x)
    return [t.detach().cpu() for t in (result.output, result.divergence / x[0].numel(), gradient)]


def _check(name: Literal["cuda", "cpu"]) -> bool:
    passed = True
    for label, (module, shape, dtype) in _cases().items():
        noise = torch.randn(shape, generator=torch.Generator().manual_seed(0), dtype=dtype)
        x = (
            0.1 * noise
            + torch.arange(shape[-1]).div(4).sin() * torch.linspace(0.1, 0.5, shape[-2])[:, None]
        )
        with backend("torch"):
            expected = _results(module, x)
        with backend(name):
            actual = _results(module, x.to(name))
        error = float(
            torch.stack([(a - e).abs().max() for a, e in zip(actual, expected, strict=True)]).max()
        )
        passed &= error <= TOLERANCE
        print(
            f"check {name}: {label}: largest difference {error:.1e}: "
            f"{'ok' if error <= TOLERANCE else 'FAILED'}"
        )
    return passed
