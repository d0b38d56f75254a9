"""Replaying a call as a CUDA graph, which spares the host its hundreds of launches."""

import threading
from collections.abc import Callable

import torch
from torch import Tensor

from .. import ops


class Graph:
    """A module's call on inputs like `example`. Any other input goes to the module itself.

    The graph holds only the steps that the example needed. It also finds out whether an input needs
    one of the others, and then the module runs in its place.
    """

    def __init__(self, module: Callable[[Tensor], Tensor], example: Tensor) -> None:
        self._module, self._lock = module, threading.Lock()
        with torch.cuda.device(example.device), torch.inference_mode(False), torch.no_grad():
            self._input, self._graph = example.clone(), torch.cuda.CUDAGraph()
            self._finished = torch.cuda.Event()
            module(self._input)  # This compiles the kernels, for which it may start over.
            with ops.noting_flags() as answers:
                module(self._input)
            # In torch's default mode, a capture would break a DataLoader's thread that pins memory.
            capture = torch.cuda.graph(
                self._graph, stream=torch.cuda.Stream(), capture_error_mode="thread_local"
            )
            with capture, ops.assuming_flags(answers) as unset:
                self._output = module(self._input)
                self._lacks_steps = torch.stack(unset).any() if unset else None

    def __call__(self, x: Tensor) -> Tensor:
        if not self._suits(x):
            return self._module(x)
        # All calls share the graph's memory, so each follows the last, whatever its stream.
        with self._lock, torch.cuda.device(x.device):
            self._finished.wait()
            self._input.copy_(x.detach())
            self._graph.replay()
            output = self._output.clone()
            is_wrong = self._lacks_steps is not None and bool(self._lacks_steps)
            self._finished.record()
        return self._module(x) if is_wrong else output

    def _suits(self, x: Tensor) -> bool:
        like = self._input
        return (
            type(x) is type(like)
            and (x.shape, x.dtype, x.device) == (like.shape, like.dtype, like.device)
            and ops.is_eager_on_cuda(x)
        )
