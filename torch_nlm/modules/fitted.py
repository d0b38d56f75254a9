"""The module that holds a fit as buffers. fit_format.py defines their names."""

import functools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .. import backends, ops
from ..core.batch import ImageBatch
from ..core.choices import Quality
from ..core.inputs import Scale
from ..noise.estimate import NoiseEstimate
from ..noise.models import Auto
from ..pipeline import run
from ..pipeline.base import Context, Settings, Tree, fields_of, map_tensors
from ..pipeline.transforms.coarse_scale import CoarseScale
from . import fit_format

# The name of a fit in its module, and so the start of its keys.
NAME = "fitted"
_DERIVED = ("_context", "_snapshots")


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


class _Snapshot(NamedTuple):
    """A buffer, with torch's count of the writes to it and a copy of its values on the CPU."""

    buffer: Tensor
    version: int | None
    values: Tensor

    def matches(self, buffer: Tensor) -> bool:
        """Comparing values on a GPU would wait for it, so there the count has to do."""
        if buffer is not self.buffer:
            return False
        return buffer.equal(self.values) if buffer.is_cpu else _version(buffer) == self.version


class FittedState(Buffers):
    """The noise model and the filter's weights, with one row that serves every image.

    Which transforms that noise needs, and their parameters, are worked out whenever the fit is
    made, loaded or moved. A call then has nothing to wait for.

    Attributes:
        quality: None for the fit of a `WithNoise`.
        data_range: The range from black to white in the samples' type.
    """

    quality: Quality | None
    unit: Tensor
    filler: Tensor
    has_warned_of_units = False

    def __init__(self, tensors: Mapping[str, Tensor]) -> None:
        """Take the tensors of any format version, under their keys."""
        current = fit_format.migrate(tensors)
        super().__init__(_nest(current))
        self.quality, self.spatial_dims, self.data_range = fit_format.read_header(current)
        self._as_stored = None if current is tensors else {k: v.cpu() for k, v in tensors.items()}
        self.register_load_state_dict_post_hook(_prepare_after_loading)
        self._prepare()

    @classmethod
    def of(cls, context: Context, batch: ImageBatch, data_range: float) -> "FittedState":
        """Keep what a run of the pipeline has measured on `batch`."""
        tree = {
            "unit": batch.unit,
            "filler": batch.filler,
            "noise": fields_of(context.known_noise),
            "calibration": context.calibration,
            "filter": context.weights,
        }
        header = context.settings.quality, batch.dims, data_range
        tensors = fit_format.with_header(dict(_flatten(tree)), *header)

        def own_copy(tensor: Tensor) -> Tensor:
            dtype = batch.image.dtype if tensor.is_floating_point() else tensor.dtype
            return torch.empty(tensor.shape, dtype=dtype, device=batch.image.device).copy_(tensor)

        return cls(map_tensors(tensors, own_copy))

    @classmethod
    def from_state_dict(cls, entries: Mapping[str, Any]) -> "FittedState":
        """Copy a fit's entries. Raise a ValueError unless they are a whole fit that can be read."""
        fit_format.check(entries)
        return cls({name: tensor.detach().clone() for name, tensor in entries.items()})

    @property
    def scale(self) -> Scale:
        return Scale(self.unit, self.filler)

    @property
    def has_subspace(self) -> bool:
        return "subspace_axes" in self.tree().get("calibration", {})

    def context(self) -> Context:
        """Return a context with one row, which holds only the transforms that have work to do."""
        if not self._is_prepared():
            self._prepare()
        return self._context

    def context_for(self, batch: ImageBatch, settings: Settings) -> Context:
        """Return a context with a row for each image of the batch. This never waits for a GPU."""
        image = batch.image
        if ops.is_onnx_export() and all(_version(x) == seen for x, seen, _ in self._snapshots):
            context = self._context  # ONNX keeps the values for good, so it needs no idle step.
        elif ops.is_traced() or not (self.unit.is_cpu or self._is_prepared()):
            # DistributedDataParallel overwrites buffers, which a backward pass may still need.
            context = self._load(map_tensors(self.tree(), torch.clone))
        else:
            context = self.context()

        def for_each_image(tensor: Tensor) -> Tensor:
            dtype = image.dtype if tensor.is_floating_point() else tensor.dtype
            return tensor.to(image.device, dtype).expand(image.shape[0], *tensor.shape[1:])

        return replace(_map_context(context, for_each_image), settings=settings)

    def revert_to_stored_format(self) -> None:
        """Give a migrated fit the buffers that it was stored with. It can't denoise after that."""
        if self._as_stored is not None:
            Buffers.__init__(self, _nest(self._as_stored))

    def _load(self, tree: Tree) -> Context:
        context = Context(Settings(Auto(), self.quality), weights=tree.get("filter", {}))
        context.set_noise(NoiseEstimate(**tree["noise"]))
        for kind in run.every_transform():
            context.load(kind, tree.get("calibration", {}))
        if "coarse" not in context.weights:  # The samples were too small for that pass.
            context.transforms[CoarseScale] = None
        return context

    @torch.inference_mode(False)
    @torch.no_grad()
    def _prepare(self) -> None:
        """Load the context on the CPU and in plain torch, so that every device gets the same."""
        self._snapshots: list[_Snapshot] = []
        if self.unit.is_meta:
            self._context = self._load(self.tree())
            return
        buffers = dict(_flatten(self.tree()))
        copies = {name: buffer.to("cpu", copy=True) for name, buffer in buffers.items()}
        with backends.forcing("torch"), ops.full_precision(copies["unit"]):
            context = self._load(_nest(copies))
        self._context = _map_context(context, lambda tensor: tensor.to(self.unit.device))
        self._snapshots = [_Snapshot(x, _version(x), copies[name]) for name, x in buffers.items()]

    def _is_prepared(self) -> bool:
        buffers = [buffer for _, buffer in _flatten(self.tree())]
        return bool(self._snapshots) and all(map(_Snapshot.matches, self._snapshots, buffers))

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "FittedState":
        super()._apply(fn, recurse)
        self._prepare()
        return self

    def __getstate__(self) -> dict[str, Any]:
        """Leave out what is derived, so that a pickle does not depend on the pipeline."""
        return {k: v for k, v in super().__getstate__().items() if k not in _DERIVED}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "record" in self._modules:  # It is in format 1.
            FittedState.__init__(self, dict(_flatten(self.tree())))
        else:
            self._prepare()

    def __repr__(self) -> str:
        return f"FittedState(channels={self.filler.shape[1]})"


def own_entries(state_dict: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Return the entries of the fit in the module with this prefix, under the fit's own keys."""
    start = f"{prefix}{NAME}."
    return {k.removeprefix(start): v for k, v in state_dict.items() if k.startswith(start)}


def _prepare_after_loading(state: FittedState, _: Any) -> None:
    state._prepare()


def _version(tensor: Tensor) -> int | None:
    return None if tensor.is_inference() else tensor._version


def _map_context(context: Context, change: Callable[[Tensor], Tensor]) -> Context:
    parts = {"noise": context.noise, "transforms": context.transforms, "weights": context.weights}
    return replace(context, calibration={}, uncalibrated=[], **map_tensors(parts, change))


def _flatten(tree: Tree, prefix: str = "") -> Iterator[tuple[str, Tensor]]:
    for name, part in tree.items():
        if isinstance(part, Tensor):
            yield prefix + name, part
        else:
            yield from _flatten(part, f"{prefix}{name}.")


def _nest(flat: Mapping[str, Tensor]) -> Tree:
    tree: Tree = {}
    for name in sorted(flat):  # DistributedDataParallel pairs the ranks' buffers by their order.
        *path, last = name.split(".")
        functools.reduce(lambda node, key: node.setdefault(key, {}), path, tree)[last] = flat[name]
    return tree
