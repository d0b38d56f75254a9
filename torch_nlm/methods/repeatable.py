"""Running someone else's module again, as SURE's probe must, without its noticing."""

import contextlib
import inspect
import threading
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

from ..backends import devices

# Random states and a module's buffers are shared between threads.
_lock = threading.RLock()


def takes_sigma(module: Callable[..., Any]) -> bool:
    function = module.forward if isinstance(module, nn.Module) else module
    parameters = inspect.signature(function).parameters.values()
    positional = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    if len(positional) < 2:
        return False
    second = positional[1]
    return second.default is second.empty or "sigma" in second.name


class Repeatable:
    """Its first call is an ordinary one. Later calls draw the same random numbers as that did and
    start from the same buffers, and leave both as they found them. So dropout drops the same
    units for the input and for the probe, and batch normalisation counts the batch once."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self._buffers: dict[str, Tensor] | None = None
        self._random_states: list[Tensor] | None = None

    def __call__(self, x: Tensor, *arguments: Any) -> Any:
        if torch.compiler.is_compiling():
            if not any(module.training for module in self._modules()):
                return self.function(x, *arguments)
            return torch.compiler.disable(self._call)(x, arguments)
        return self._call(x, arguments)

    def _call(self, x: Tensor, arguments: tuple[Any, ...]) -> Any:
        with _lock:
            if self._buffers is None:
                self._buffers, before = self._changing_buffers(), _random_states(x.device)
                output = self.function(x, *arguments)
                if not all(map(torch.equal, before, _random_states(x.device))):
                    self._random_states = before
                return output
            with _drawing_from(self._random_states, x.device):
                if not self._buffers:
                    return self.function(x, *arguments)
                assert isinstance(self.function, nn.Module)
                copies = {name: buffer.clone() for name, buffer in self._buffers.items()}
                return torch.func.functional_call(self.function, copies, (x, *arguments))

    def _modules(self) -> list[nn.Module]:
        """Those that aren't ours, which behave alike in both modes, or just hold others."""
        modules = self.function.modules() if isinstance(self.function, nn.Module) else ()
        return [m for m in modules if not type(m).__module__.startswith("torch_nlm.")]

    def _changing_buffers(self) -> dict[str, Tensor]:
        if not isinstance(self.function, nn.Module):
            return {}
        changing = {id(b) for m in self._modules() if m.training for b in m.buffers(recurse=False)}
        buffers = self.function.named_buffers()
        return {
            n: b.clone() for n, b in buffers if id(b) in changing and not nn.parameter.is_lazy(b)
        }


def _generators(device: torch.device) -> list[torch.Generator]:
    on_gpu = [torch.cuda.default_generators[device.index]] if devices.is_cuda(device) else []
    return [torch.default_generator, *on_gpu]


def _random_states(device: torch.device) -> list[Tensor]:
    return [generator.get_state() for generator in _generators(device)]


@contextlib.contextmanager
def _drawing_from(states: list[Tensor] | None, device: torch.device) -> Iterator[None]:
    if states is None:
        yield
        return

    def set_to(wanted: list[Tensor]) -> None:
        for generator, state in zip(_generators(device), wanted, strict=True):
            generator.set_state(state)

    current = _random_states(device)
    set_to(states)
    try:
        yield
    finally:
        set_to(current)
