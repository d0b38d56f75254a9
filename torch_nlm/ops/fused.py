"""Running a kernel that does a whole step of the pipeline in one pass.

Such a kernel has no derivative, and no graph can hold it. So its caller also has tensor code, which
is the step's definition, and runs that whenever the kernel can't be used.
"""

from typing import Any

from torch import Tensor

from .. import backends
from ..backends import interface
from .pointwise import can_fuse


def run_fused(kernel: str, **arguments: Any) -> Tensor | None:
    """Run a kernel of csrc/nlm.h on arguments that are named as its members are.

    Sizes are taken from the tensors. The kernel's one output is allocated unless it is given.

    Returns:
        That output, or None if the caller has to run its tensor code.
    """
    reals: list[Tensor] = []
    for name, array in interface.KERNELS[kernel].arrays.items():
        if not array.is_input:
            output = name
        elif not array.holds_indices and not (array.is_optional and arguments.get(name) is None):
            reals += arguments[name] if isinstance(arguments[name], tuple) else [arguments[name]]
    if not (can_fuse(reals) and all(each.numel() for each in reals)):
        return None
    signature, tensors = interface.bind(kernel, arguments)
    if output not in tensors:
        tensors[output] = reals[0].new_empty(signature.shapes[output])
    return tensors[output] if backends.select(reals[0].device).run(signature, tensors) else None
