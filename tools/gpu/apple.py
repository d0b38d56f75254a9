"""The stand-in device under the rules of Apple's MPS: no float64, and only the ops that it has.

Which those are is read from the installed torch's own list of kernels. That doesn't say which types
and shapes a kernel takes.
"""

import contextlib
import functools
import re
from pathlib import Path
from unittest import mock

import torch
import torchgen

from . import stand_in

_KERNELS = Path(torchgen.__file__).parent / "packaged/ATen/native/native_functions.yaml"
# These came later than the oldest torch that is declared.
_RECENT = {"_linalg_eigh"}


@functools.cache
def lacking():
    """The ops, as name.overload, that have a kernel for the CPU and none that MPS can use."""
    entries = re.findall(
        r"^- func: ([\w.]+)\((.*?)(?=^- func|\Z)", _KERNELS.read_text(), re.S | re.M
    )
    lines = {name: re.findall(r"^    ([\w, ]+): ", body, re.M) for name, body in entries}
    keys = {name: set(re.findall(r"\w+", " ".join(each))) for name, each in lines.items()}
    for name, body in entries:
        if delegate := re.search(r"structured_delegate: ([\w.]+)", body):
            keys[name] |= keys[delegate[1]]
    return {
        name
        for name, each in keys.items()
        if "CPU" in each and not any(key == "MPS" or key.startswith("Composite") for key in each)
    }


def _refuse(op, tensors):
    for tensor in tensors:
        if tensor.dtype in (torch.float64, torch.complex128):
            raise TypeError(f"MPS has no {tensor.dtype}: {op} at {stand_in.caller()}")
    if op.__name__.removesuffix(".default") in lacking() or op.overloadpacket.__name__ in _RECENT:
        raise NotImplementedError(f"MPS lacks {op}, at {stand_in.caller()}")


@contextlib.contextmanager
def as_on_apples_gpu():
    """Inside, tensors can be moved to `stand_in.DEVICE`, where the torch backend runs."""
    with mock.patch.object(stand_in.OnDevice, "is_cuda", False), stand_in.metered(_refuse):
        yield
