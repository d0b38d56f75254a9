"""A torch device that keeps its data on the host, follows CUDA's rules, and meters every op.

On it the library takes the branches that it takes on a GPU. Importing this claims torch's one slot
for a device of one's own, through private interfaces, so do that in a process of its own. Which ops
wait or refuse is from torch's documentation and source, and may be incomplete.
"""

import collections
import contextlib
import functools
import sys
from dataclasses import dataclass, field

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

_setup_privateuseone_for_python_backend("gpu")
torch._C._set_only_lift_cpu_tensors(True)  # torch.tensor(..., device=) then shows as a copy
torch.autograd.set_multithreading_enabled(False)
torch.gpu.get_amp_supported_dtype = lambda: [torch.float16, torch.bfloat16]
DEVICE = torch.device("gpu", 0)


def _names(text):
    return frozenset(text.split())


_LAUNCH_NOTHING = _names(
    "empty new_empty empty_like empty_strided new_empty_strided _unsafe_view lift_fresh "
    "is_same_size squeeze_ unsqueeze_ transpose_ t_"
)
_WAIT = _names(
    "_local_scalar_dense nonzero masked_select _unique2 unique_dim equal bincount "
    "repeat_interleave _linalg_check_errors _linalg_eigh _linalg_svd "
    # For a batch these go to MAGMA, which waits.
    "linalg_inv_ex _linalg_solve_ex linalg_lu_factor_ex linalg_lu linalg_lu_solve _linalg_det"
)
_INDEX = _names("index index_put index_put_ _index_put_impl_")
_MULTIPLY_MATRICES = _names("mm bmm addmm baddbmm")
_TAKE_NO_HOST_SCALAR = _MULTIPLY_MATRICES | _names("cat stack gather scatter index_select")
_NOT_DETERMINISTIC = _names(
    "median.dim nanmedian.dim reflection_pad3d_backward.default avg_pool3d_backward.default "
    "_upsample_bilinear2d_aa_backward.default"
)
_TF32_DROPPED_BITS = 13


@dataclass
class Meter:
    """Counts by the line of the library that is responsible.

    If `tape` is a list, each op adds a function to it that repeats the op on the same memory.
    """

    launches: collections.Counter = field(default_factory=collections.Counter)
    waits: collections.Counter = field(default_factory=collections.Counter)
    uploads: collections.Counter = field(default_factory=collections.Counter)
    moved_bytes: collections.Counter = field(default_factory=collections.Counter)
    float64_bytes: collections.Counter = field(default_factory=collections.Counter)
    tape: list | None = None


def caller():
    frame = sys._getframe()
    while frame and not frame.f_globals.get("__name__", "").startswith("torch_nlm."):
        frame = frame.f_back
    return f"{frame.f_globals['__name__']}:{frame.f_lineno}" if frame else "elsewhere"


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl
    is_cuda = True

    def __new__(cls, host):
        layout = {"strides": host.stride(), "storage_offset": host.storage_offset()}
        made = cls._make_wrapper_subclass(
            cls, host.shape, dtype=host.dtype, device=DEVICE, **layout
        )
        made.host = host
        return made

    @classmethod
    def __torch_dispatch__(cls, op, types, args=(), kwargs=None):
        return _Rules.current.run(op, args, kwargs or {})

    def as_subclass(self, cls):
        return self

    def __deepcopy__(self, memo):
        return self.clone()

    def data_ptr(self):
        return self.host.data_ptr()

    def tolist(self):
        return self.cpu().tolist()


def on_host(tree):
    return tree_map_only(OnDevice, lambda tensor: tensor.host, tree)


class _Rules(TorchDispatchMode):
    current = None

    def __init__(self, meter, refuse):
        super().__init__()
        self.meter, self.refuse = meter, refuse

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        return self.run(op, args, kwargs or {})

    def run(self, op, args, kwargs):
        tensors = _tensors_in((args, kwargs))
        starts_there = any(isinstance(tensor, OnDevice) for tensor in tensors)
        asked = kwargs.get("device")
        ends_there = starts_there if asked is None else torch.device(asked).type == DEVICE.type
        if not (starts_there or ends_there):
            return op(*args, **kwargs)
        if op.namespace == "torch_nlm":
            with _Rules(self.meter, self.refuse):
                return op._op_dk(torch._C.DispatchKey.CompositeExplicitAutograd, *args, **kwargs)

        if op is torch.ops.aten._efficientzerotensor.default:  # It has no memory to keep.
            op = torch.ops.aten.zeros.default
        name = op.overloadpacket.__name__
        _check(op, name, args, tensors)
        self.meter.waits[f"{name} at {caller()}"] += _waits(name, args, kwargs, ends_there)
        self.meter.uploads[caller()] += name == "_to_copy" and ends_there and not starts_there
        host_args, host_kwargs = on_host((args, kwargs | ({"device": "cpu"} if asked else {})))
        if name in _MULTIPLY_MATRICES and torch.backends.cuda.matmul.fp32_precision == "tf32":
            host_args = (*host_args[:-2], *map(_as_tf32, host_args[-2:]))
        if name == "convolution" and OnDevice.is_cuda and torch.backends.cudnn.allow_tf32:
            host_args = (*map(_as_tf32, host_args[:2]), *host_args[2:])
        result = op(*host_args, **host_kwargs)
        if self.meter.tape is not None and not op.is_view and name not in _LAUNCH_NOTHING:
            self.meter.tape.append(functools.partial(_repeat, op, host_args, host_kwargs, result))
        if self.refuse:
            there = [tensor for tensor in tensors if isinstance(tensor, OnDevice)]
            self.refuse(op, there + _tensors_in(result) * ends_there)
        if not op.is_view and name not in _LAUNCH_NOTHING:
            self._count_launch(on_host(tensors), _tensors_in(result))
        if op._schema.is_mutable and isinstance(result, torch.Tensor):
            return _changed_in_place(op, args, kwargs)
        return tree_map_only(torch.Tensor, OnDevice, result) if ends_there else result

    def _count_launch(self, inputs, outputs):
        if any(tensor.numel() for tensor in outputs):
            doubles = [tensor for tensor in inputs + outputs if tensor.dtype == torch.float64]
            self.meter.launches[caller()] += 1
            self.meter.moved_bytes[caller()] += bytes_of(inputs + outputs)
            self.meter.float64_bytes[caller()] += bytes_of(doubles)


def _repeat(op, args, kwargs, result):
    again = op(*args, **kwargs)
    for old, new in zip(_tensors_in(result), _tensors_in(again), strict=True):
        old.data.copy_(new)


def bytes_of(tensors):
    """As if each were read or written once, whole. Repeats along an axis count once."""
    return sum(min(tensor.nbytes, tensor.untyped_storage().nbytes()) for tensor in tensors)


def _tensors_in(tree):
    return [leaf for leaf in tree_leaves(tree) if isinstance(leaf, torch.Tensor)]


def _changed_in_place(op, args, kwargs):
    changed = kwargs.get("out", args[0])
    if isinstance(changed, OnDevice) and torch.Tag.inplace_view in op.tags:
        with torch.utils._mode_utils.no_dispatch():
            layout = changed.host.shape, changed.host.stride(), changed.host.storage_offset()
            with torch._C._PreserveDispatchKeyGuard():
                torch._C._set_meta_in_tls_dispatch_include(True)
                torch.ops.aten.as_strided_(changed, *layout)
    return changed


def _check(op, name, args, tensors):
    if torch.are_deterministic_algorithms_enabled() and op.__name__ in _NOT_DETERMINISTIC:
        raise RuntimeError(f"{op} has no deterministic form on CUDA, at {caller()}")
    if name in _MULTIPLY_MATRICES and not tensors[0].is_floating_point():
        raise RuntimeError(f"{op} takes no integers on CUDA, at {caller()}")
    if name in ("_to_copy", "copy_") or (name in _INDEX and isinstance(args[0], OnDevice)):
        return
    for tensor in tensors:
        is_scalar = tensor.ndim == 0 and name not in _TAKE_NO_HOST_SCALAR
        if not isinstance(tensor, OnDevice) and not is_scalar:
            raise RuntimeError(f"{op} got tensors on two devices, at {caller()}")


def _waits(name, args, kwargs, ends_there):
    if name == "_to_copy":
        return isinstance(args[0], OnDevice) != ends_there and not kwargs.get("non_blocking")
    if name == "copy_":
        target, source, *non_blocking = args
        is_fill = isinstance(target, OnDevice) and source.ndim == 0
        crosses = isinstance(target, OnDevice) != isinstance(source, OnDevice)
        return crosses and not is_fill and not any(non_blocking)
    if name in _INDEX:
        indices = [index for index in args[1] if index is not None]
        return sum(not isinstance(i, OnDevice) or i.dtype == torch.bool for i in indices)
    return name in _WAIT


def _as_tf32(x):
    if x.dtype != torch.float32:
        return x
    bits = x.contiguous().view(torch.int32) + (1 << _TF32_DROPPED_BITS - 1)
    return (bits >> _TF32_DROPPED_BITS << _TF32_DROPPED_BITS).view(torch.float32)


def rules():
    """Return the rules in force as a new mode, for another thread to enter."""
    return _Rules(_Rules.current.meter, _Rules.current.refuse)


@contextlib.contextmanager
def metered(refuse=None):
    """Tensors on the device can be used inside. `refuse` sees each op and its tensors there."""
    _Rules.current = _Rules(Meter(), refuse)
    with _Rules.current:
        yield _Rules.current.meter
