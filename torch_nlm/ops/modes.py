"""Which of torch's modes the code runs in, and so whether it may branch on a tensor's values.

Such a branch is the one way in which idle work is skipped. A flag is a tensor that is nonzero
somewhere if a step has work to do. A step must change nothing where its flag is zero, because it
runs anyway whenever the flag can't be read.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from ..backends import devices
from ..context import set_to

_may_wait = ContextVar("torch_nlm_may_wait", default=False)
# While a CUDA graph is prepared, this answers for `read_flags`, and `can_read` is false. So a step
# that makes the input safe, as by masking NaN, must ask `can_read` before it reads its flag.
_reader: ContextVar[Callable[[Sequence[Tensor]], list[bool]] | None] = ContextVar(
    "torch_nlm_reader", default=None
)


def is_forward_mode() -> bool:
    """Return whether this runs under `jvp`, `jacfwd` or a `dual_level`.

    torch has no public test.
    """
    return forward_ad._current_level >= 0


def is_transformed() -> bool:
    """Return whether this runs under a transform of `torch.func`, where a tensor may stand for
    several."""
    return torch._C._are_functorch_transforms_active()


def is_onnx_export() -> bool:
    return torch.compiler.is_exporting() and torch.onnx.is_in_onnx_export()


def is_traced() -> bool:
    """Return whether a compiler, a transform or a tracing mode has to see each of torch's
    operations."""
    if torch.compiler.is_compiling() or is_transformed() or is_forward_mode():
        return True
    return _is_under_dispatch_mode()


def hides_values() -> bool:
    """Return whether values are hidden, as in a graph, in a trace or under `vmap`."""
    if torch.compiler.is_compiling() or _is_under_dispatch_mode():
        return True
    transforms = torch._C._functorch.get_interpreter_stack() or ()
    return any(each.key() == torch._C._functorch.TransformType.Vmap for each in transforms)


def profiled_as(step: str) -> contextlib.AbstractContextManager[Any]:
    """Give the code inside a name in the trace of `torch.profiler`, if that is running."""
    if torch.compiler.is_compiling() or not torch.autograd._profiler_enabled():
        return contextlib.nullcontext()
    return torch.profiler.record_function(f"torch_nlm: {step}")


def is_eager_on_cuda(x: Any, sigma: Any = None) -> bool:
    """Return whether a call on a CUDA tensor is neither traced, captured nor differentiated.

    Only such a call may be stopped and repeated to compile its kernels, or replaced by a graph.
    """
    if is_traced() or not (isinstance(x, Tensor) and devices.is_cuda(x.device)):
        return False
    # Activation checkpointing runs a call twice, and needs both runs to save the same tensors.
    has_gradient = x.requires_grad or getattr(sigma, "requires_grad", False)
    return not ((has_gradient and torch.is_grad_enabled()) or devices.is_capturing(x.device))


def _is_under_dispatch_mode() -> bool:
    if not torch._C._len_torch_dispatch_stack():
        return False
    return any(
        map(torch._C._get_dispatch_mode, torch._C._TorchDispatchModeKey.__members__.values())
    )


def allow_waiting() -> contextlib.AbstractContextManager[None]:
    """Let the code inside wait for a GPU in order to read its flags."""
    return contextlib.nullcontext() if torch.compiler.is_compiling() else set_to(_may_wait, True)


def can_read(x: Tensor) -> bool:
    """Return whether code may branch on the values of `x`.

    It may not while it is compiled, traced, captured or run under `torch.func`. Otherwise it may
    on the CPU, and on a GPU inside `allow_waiting`.
    """
    if torch.compiler.is_compiling() or is_transformed() or torch.jit.is_tracing():
        return False
    if x.is_cpu:
        return True
    may_wait = _may_wait.get() and _reader.get() is None
    return may_wait and not (x.is_meta or devices.is_capturing(x.device))


def read_flags(*flags: Tensor) -> list[bool]:
    """Return whether each flag is set, with one wait for all. Unreadable flags count as set."""
    if can_read(flags[0]):
        return _read(flags)
    reader = None if torch.compiler.is_compiling() or not _may_wait.get() else _reader.get()
    return reader(flags) if reader else [True] * len(flags)


def read_flag(flag: Tensor) -> bool:
    """Do the same for a single flag."""
    return read_flags(flag)[0]


def _read(flags: Sequence[Tensor]) -> list[bool]:
    if len(flags) == 1:
        return [bool(flags[0].any())]
    return torch.stack([flag.any() for flag in flags]).tolist()


@contextlib.contextmanager
def noting_flags() -> Iterator[list[list[bool]]]:
    """Collect what `read_flags` answers, in order."""
    answers: list[list[bool]] = []

    def read(flags: Sequence[Tensor]) -> list[bool]:
        answers.append(_read(flags))
        return answers[-1]

    with set_to(_reader, read):
        yield answers


@contextlib.contextmanager
def assuming_flags(answers: list[list[bool]]) -> Iterator[list[Tensor]]:
    """Give those answers again, without a wait.

    This collects a boolean tensor for each flag that it declared unset. The result of the code
    inside is right only if they are all false.
    """
    unset: list[Tensor] = []
    remaining = iter(answers)

    def read(flags: Sequence[Tensor]) -> list[bool]:
        answer = next(remaining)
        unset.extend(flag.any() for flag, is_set in zip(flags, answer, strict=True) if not is_set)
        return answer

    with set_to(_reader, read):
        yield unset
