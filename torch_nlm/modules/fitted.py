"""What `Denoise.fit` keeps, as buffers. Pickles name this module, so the classes stay here."""

import functools
import hashlib
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeGuard

import torch
from torch import Tensor, nn

from .. import ops
from ..core.batch import ImageBatch, Scale, working_type
from ..core.choices import QUALITIES, Quality
from ..pipeline import records
from ..pipeline.records import Tree
from ..pipeline.stage import Record
from .switches import FIELD, Switches

# Raise it whenever a state gains anything that an earlier release wouldn't apply.
VERSION = 1
# Its name in a module, and so the start of its keys.
NAME = "fitted"
# The index that stands for `WithNoise` among the qualities.
_NO_QUALITY = -1


class Buffers(nn.Module):
    """Nested dicts of tensors, which follow `.to()` but never into a type too coarse for them."""

    def __init__(self, tree: Tree) -> None:
        super().__init__()
        for name, part in tree.items():
            if isinstance(part, Tensor):
                self.register_buffer(name, part)
            else:
                self.add_module(name, Buffers(part))

    def tree(self) -> Tree:
        parts: Any = self._modules
        return {**self._buffers, **{name: part.tree() for name, part in parts.items()}}

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "Buffers":
        def keeping_precision(tensor: Tensor) -> Tensor:
            # A memory format, such as channels-last, must not be tried on these five axes.
            flat = tensor.flatten() if tensor.ndim > 3 else tensor
            moved = fn(flat)
            moved = tensor if moved is flat else moved.view(tensor.shape)
            is_kept = tensor.is_floating_point() and moved.dtype in (torch.float32, torch.float64)
            return moved if is_kept or moved.dtype == tensor.dtype else tensor.to(moved.device)

        return super()._apply(keeping_precision, recurse)


class FittedState(Buffers):
    """A record with one row, the scale of its frames, and a header of single numbers.

    Attributes:
        quality: None for the state of a `WithNoise`.
        data_range: From black to white, for the samples' type.
    """

    quality: Quality | None
    record: Buffers
    unit: Tensor
    filler: Tensor
    has_warned_of_units = False

    def __init__(self, tree: Tree) -> None:
        super().__init__(tree)
        header = {name: int(number) for name, number in tree["header"].items()}
        self.quality = None if header["quality"] == _NO_QUALITY else QUALITIES[header["quality"]]
        self.spatial_dims, self.data_range = header["spatial_dims"], 2.0 ** header["bits"] - 1
        self._switches = Switches(self.record)
        self.register_load_state_dict_post_hook(_read_switches_anew)

    @classmethod
    def of(
        cls, record: Record, batch: ImageBatch, quality: Quality | None, data_range: float
    ) -> "FittedState":
        """From a fit on `frame`."""
        tree = {"unit": batch.unit, "filler": batch.filler, "record": records.as_tree(record)}
        header = {
            "version": VERSION,
            "quality": _NO_QUALITY if quality is None else QUALITIES.index(quality),
            "spatial_dims": batch.dims,
            "bits": round(math.log2(data_range + 1)),
            "layout": 0,
        }
        tree["header"] = {name: torch.tensor(number) for name, number in header.items()}
        flat = dict(_flattened(tree))
        flat["header.layout"] = torch.tensor(_fingerprint(flat))

        def own_copy(tensor: Tensor) -> Tensor:
            dtype = batch.image.dtype if tensor.is_floating_point() else tensor.dtype
            return torch.empty(tensor.shape, dtype=dtype, device=batch.image.device).copy_(tensor)

        return cls(_nested({name: own_copy(tensor) for name, tensor in flat.items()}))

    @classmethod
    def from_state_dict(cls, flat: Mapping[str, Any]) -> "FittedState":
        """Of its own keys. Raises a ValueError unless they are a whole state that it can apply."""
        _check(flat)
        return cls(_nested({name: tensor.detach().clone() for name, tensor in flat.items()}))

    @property
    def scale(self) -> Scale:
        return Scale(self.unit, self.filler)

    def record_for(self, batch: ImageBatch) -> Record:
        image = batch.image

        def for_each_image(name: str, tensor: Tensor) -> Tensor | None:
            if name == FIELD and (known := self._switches.simplified(tensor)) is not tensor:
                return None if known is None else known.expand(image.shape[0], *known.shape[1:])
            dtype = image.dtype if tensor.is_floating_point() else tensor.dtype
            # DistributedDataParallel overwrites buffers, which a backward pass may still need.
            own = tensor.to(image.device, dtype, copy=image.requires_grad)
            return own.expand(image.shape[0], *tensor.shape[1:])

        tree = self.record.tree()
        if ops.is_onnx_export():  # which holds the values for good, so needs only what they use
            idle = self._switches.idle()
            tree = _nested({k: v for k, v in _flattened(tree) if k.rpartition(".")[0] not in idle})
        return records.from_tree(tree, for_each_image)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "FittedState":
        super()._apply(fn, recurse)
        self._switches = Switches(self.record)
        return self

    def __repr__(self) -> str:
        return f"FittedState(channels={self.filler.shape[1]})"


def _read_switches_anew(state: FittedState, _: Any) -> None:
    state._switches = Switches(state.record)


def own_entries(state_dict: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Those of the fit of the module with this prefix, under the keys that the fit gives them."""
    start = f"{prefix}{NAME}."
    return {k.removeprefix(start): v for k, v in state_dict.items() if k.startswith(start)}


def _check(flat: Mapping[str, Any]) -> None:
    version, layout = flat.get("header.version"), flat.get("header.layout")
    if not _is_number(version):
        raise _damaged("it has no format version")
    if int(version) > VERSION:
        raise ValueError(
            f"the fit has format version {int(version)}, which is newer than the {VERSION} that "
            "this torch-nlm reads; upgrade torch-nlm, or fit again"
        )
    for name, tensor in flat.items():
        if not isinstance(tensor, Tensor):
            raise _damaged(f"{name} is a {type(tensor).__name__}, not a tensor")
        if tensor.is_floating_point() and tensor.dtype != working_type(tensor.dtype):
            raise ValueError(
                f"the fit's {name} was rounded to {tensor.dtype}, which is too coarse for it. Save "
                f"model.half().state_dict(), which leaves a fit as it is; or drop the keys under "
                f"'{NAME}.' from this checkpoint, load it, and fit again"
            )
        if not tensor.isfinite().all():
            raise _damaged(f"{name} holds NaN or infinity")
        if name.endswith(("unit", "variance", "sigma", "deviation", "power")) and tensor.min() < 0:
            raise _damaged(f"{name} is negative")
    if not _is_number(layout) or int(layout) != _fingerprint(flat):
        raise _damaged("its tensors aren't those that were saved, or have other shapes")


def _is_number(value: Any) -> TypeGuard[Tensor]:
    return isinstance(value, Tensor) and value.numel() == 1 and bool(value.isfinite())


def _damaged(why: str) -> ValueError:
    return ValueError(f"the fit is damaged: {why}")


def _fingerprint(flat: Mapping[str, Tensor]) -> int:
    """Of the names, the shapes and the header's settings. The values may be cast or averaged."""
    shapes = sorted((name, tuple(tensor.shape)) for name, tensor in flat.items())
    settings = [
        name for name, _ in shapes if name.startswith("header.") and name != "header.layout"
    ]
    text = repr((shapes, [flat[name].tolist() for name in settings]))
    return int.from_bytes(hashlib.sha256(text.encode()).digest()[:3], "big")


def _flattened(tree: Tree, prefix: str = "") -> Iterator[tuple[str, Tensor]]:
    for name, part in tree.items():
        if isinstance(part, Tensor):
            yield prefix + name, part
        else:  # a stage that measures nothing still has to leave a trace
            yield from _flattened(part or {FIELD: torch.tensor([True])}, f"{prefix}{name}.")


def _nested(flat: Mapping[str, Tensor]) -> Tree:
    tree: Tree = {}
    for name in sorted(flat):  # DistributedDataParallel pairs the ranks' buffers by their order
        *path, last = name.split(".")
        functools.reduce(lambda node, key: node.setdefault(key, {}), path, tree)[last] = flat[name]
    return tree
