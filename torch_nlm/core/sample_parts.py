"""Finding the images in a training sample, among its masks, boxes and labels."""

import enum
import re
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any

import numpy as np
import PIL.Image
import torch
from torch import Tensor
from torchvision import tv_tensors

from .. import ops
from . import label_masks
from .layout import looks_narrow

# The keys and indices that lead to a part of a sample.
Path = tuple[Any, ...]

_TARGET_KEY = re.compile("mask|label|seg|annot|target|(^|_)gt($|_)", re.IGNORECASE)
# Boxes, keypoints and matrices have a side shorter than this.
_SHORTEST_SIDE = 8
_FEW_VALUES, _SAMPLE, _ROWS = 64, 2**12, 64


class _Look(enum.IntEnum):
    PICTURE, PERHAPS_MASK, TABLE, MASK = range(4)


def _parts(sample: Any, path: Path = ()) -> Iterator[tuple[Path, Any]]:
    if isinstance(sample, (Mapping, tuple, list)):
        for key, part in sample.items() if isinstance(sample, Mapping) else enumerate(sample):
            yield from _parts(part, (*path, key))
    else:
        yield path, sample


def mapped(sample: Any, paths: Collection[Path], change: Callable[[Any], Any]) -> Any:
    """Return a sample with the parts at these paths changed, and with the same other parts."""
    if () in paths:
        return change(sample)
    if not paths:
        return sample
    every = sample.items() if isinstance(sample, Mapping) else enumerate(sample)
    new = {k: mapped(part, [p[1:] for p in paths if p[0] == k], change) for k, part in every}
    if isinstance(sample, Mapping):
        copy = sample.copy() if isinstance(sample, dict) else {}
        copy.update(new)
        return copy
    return getattr(sample, "_make", type(sample))(new.values())


def images(sample: Any, keys: Collection[Any] | None) -> dict[Path, Any]:
    """Return the parts that are to be denoised, by their paths. Warn of any doubt."""
    every = with_pixels(sample)
    if keys is None:
        return {path: every[path] for path in _recognised(every)}
    for key in keys:
        if not any(_is_under(key, path) for path in every):
            raise KeyError(f"the sample has no image under {key!r}; it has them at {list(every)}")
    return {path: part for path, part in every.items() if any(_is_under(key, path) for key in keys)}


def _is_under(key: Any, path: Path) -> bool:
    """A dict's key may lie at any depth, but an index counts the sample's own parts."""
    return key in (path if isinstance(key, str) else path[:1])


def with_pixels(sample: Any) -> dict[Path, Any]:
    return {path: part for path, part in _parts(sample) if _has_pixels(part)}


def _has_pixels(part: Any) -> bool:
    if isinstance(part, tv_tensors.TVTensor):
        return isinstance(part, (tv_tensors.Image, tv_tensors.Video))
    is_array = isinstance(part, np.ndarray) and part.dtype.kind in "biufc"
    return isinstance(part, PIL.Image.Image) or (
        (is_array or isinstance(part, Tensor)) and part.ndim > 1
    )


def _recognised(every: dict[Path, Any]) -> list[Path]:
    """Take what is declared an image, and PIL images that look like pictures. Failing those, take
    the part that looks most like one, with the others under the same key."""
    declared = [path for path, part in every.items() if isinstance(part, tv_tensors.TVTensor)]
    looks = {
        path: _look(part, is_alone=len(every) == 1)
        for path, part in every.items()
        if path not in declared and not (len(every) > 1 and _is_named_a_target(path))
    }
    pictures = [path for path, look in looks.items() if look == _Look.PICTURE]
    chosen = declared + [path for path in pictures if isinstance(every[path], PIL.Image.Image)]
    if not chosen:
        chosen = [
            path for path in sorted(looks, key=looks.__getitem__)[:1] if looks[path] < _Look.MASK
        ]
    # The images of a batch lie under the same keys, in a list of them or of whole samples.
    batches = {_keys_in(path): _type_of(every[path]) for path in chosen if _keys_in(path)}
    for path, look in looks.items():
        is_alike = batches.get(_keys_in(path)) == _type_of(every[path]) and look < _Look.MASK
        if path not in chosen and _keys_in(path) in batches and (is_alike or path in pictures):
            chosen.append(path)
    best = min(_Look.PERHAPS_MASK, _Look.PICTURE if declared else min(looks.values(), default=0))
    if left := [path for path, look in looks.items() if look <= best and path not in chosen]:
        _warn(f"left what may be a second image as it is, at {list(left[0])}")
    elif not (chosen or looks):
        _warn("found no image in a sample")
    return chosen


def _keys_in(path: Path) -> tuple[str, ...]:
    return tuple(key for key in path if isinstance(key, str))


def _type_of(part: Any) -> object:
    return part.mode if isinstance(part, PIL.Image.Image) else (part.dtype, part.ndim)


def _warn(what: str) -> None:
    advice = "name the images with keys=, or wrap them in tv_tensors.Image"
    warnings.warn(f"transforms.Denoise {what}; {advice}", RuntimeWarning, stacklevel=2)


def _is_named_a_target(path: Path) -> bool:
    return any(isinstance(key, str) and _TARGET_KEY.search(key) for key in path)


def _look(part: Any, *, is_alone: bool) -> _Look:
    """A tensor that is alone isn't looked into where that would wait for a GPU or break a graph."""
    if isinstance(part, Tensor):
        if is_alone and not ops.can_read(part):
            return _Look.MASK if part.dtype == torch.bool else _Look.PICTURE
        part = part.detach().as_subclass(Tensor).cpu()
        part = (part.float() if part.dtype == torch.bfloat16 else part).numpy()
    values = np.asarray(part)
    if values.dtype == bool or not values.size:
        return _Look.MASK
    planes = (
        np.moveaxis(values, -1, 0) if values.ndim > 2 and looks_narrow(values.shape) else values
    )
    if min(planes.shape[-2:]) < _SHORTEST_SIDE:
        return _Look.TABLE
    if label_masks.is_mask(_bands(planes)):
        return _Look.MASK
    sample = values.flat[:: values.size // _SAMPLE | 1]
    distinct, counts = np.unique(sample, return_counts=True)
    has_few = (
        len(distinct) <= min(_FEW_VALUES, len(sample) // 8) and (distinct == distinct.round()).all()
    )
    is_mostly_flat = counts[0] + counts[-1] > len(sample) / 2
    return _Look.PERHAPS_MASK if has_few or is_mostly_flat else _Look.PICTURE


def _bands(planes: Any) -> Iterator[tuple[Any, Any]]:
    for index in np.ndindex(planes.shape[:-2]):
        for top in range(0, planes.shape[-2], _ROWS):
            band = planes[index][top : top + _ROWS + 2]
            yield band[..., None], band == band
