"""Finding each input's output, and reading a sample of their planes side by side."""

import bisect
import contextlib
import itertools
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..core.display import Array
from ..core.sampling import even_spans
from ..files import catalogue, paging, stores, units, video
from ..files.discover import FileSelection, Task, mirrored
from ..files.outputs import real
from ..files.picture import BadFile, Picture, ReadOptions, displayed
from ..files.stack import Stack

# At most this many planes of a file are looked at, and of each a middle part of at most this side.
_MOST_PLANES, _WIDEST = 32, 8192
_COLOURS = 4


class Pair(NamedTuple):
    """The sources and the outputs of one file, or of one DICOM series."""

    sources: list[Task]
    outputs: list[Task]


class Planes(NamedTuple):
    """A picture, a slice or a frame as (C, H, W) floats. Pixels without data are NaN."""

    label: str
    before: Array
    after: Array
    data_range: float


def find(inputs: Sequence[Path], output: Path) -> tuple[list[Pair], list[Path]]:
    """Return the pairs, and the inputs that have no output."""
    for path in (*inputs, output):
        if not path.exists():
            raise ValueError(f"{path} does not exist")
    tasks = mirrored(inputs, output, FileSelection(None, (), False, None)).tasks
    is_named = len(tasks) == 1 and not is_folder(output) and real(output) != real(tasks[0].source)
    found = {task: output if is_named else _output_of(task) for task in tasks}
    missing = [task.source for task, path in found.items() if path is None]
    outputs = {task: task._replace(source=path) for task, path in found.items() if path}
    runs = units.grouped(list(outputs))
    return [Pair(run, [outputs[task] for task in run]) for run in runs], missing


def is_folder(output: Path) -> bool:
    """A Zarr store counts as a file."""
    return output.is_dir() and not stores.is_zarr(output)


def _output_of(task: Task) -> Path | None:
    """A job that converts gives a file another suffix, or adds one if names would collide."""
    twin = task.outputs[0]
    suffixes = [catalogue.suffixes(name)[0] for name in catalogue.names("picture")]
    added = (twin.with_name(twin.name + suffix) for suffix in suffixes)
    paths = itertools.chain([twin], added, map(twin.with_suffix, suffixes))
    return next((path for path in paths if path.exists() and real(path) != real(task.source)), None)


def planes_of(pair: Pair, options: ReadOptions) -> Iterator[Planes]:
    """Yield planes from all over the pair. Raise `BadFile` if the two are not of one shape."""
    options = options._replace(scratch=Path(tempfile.gettempdir()))
    with contextlib.ExitStack() as files:
        both = [files.enter_context(contextlib.closing(units.Unit(each, {}))) for each in pair]
        for unit in both:
            unit.open()
        if both[0].is_video:
            clips = (video.sample_pictures(unit.file, options) for unit in both if unit.file)
            for before, after in zip(*clips, strict=True):
                yield _compared(f"frame {before.source + 1}", (before, 0), (after, 0))
        else:
            yield from _of_pictures(*(unit.read(options) for unit in both))


def _of_pictures(*pictures: Picture) -> Iterator[Planes]:
    starts = [[0, *itertools.accumulate(map(_count, each.stacks))] for each in pictures]
    if (count := starts[0][-1]) != starts[1][-1]:
        raise BadFile(f"the input has {count} planes, but the output has {starts[1][-1]}")
    for number in np.unique(
        np.linspace(0, count - 1, min(count, _MOST_PLANES)).round().astype(int)
    ):
        stacks = [bisect.bisect(each, number) - 1 for each in starts]
        places = zip(pictures, stacks, starts, strict=True)
        before, after = ((p.stacks[at], number - first[at]) for p, at, first in places)
        yield _compared(f"plane {number + 1} of {count}" * (count > 1), before, after)


def _bands(stack: Stack) -> int:
    """Many channels are looked at one by one."""
    return stack.shape[0] if stack.shape[0] > _COLOURS + bool(stack.alpha) else 1


def _count(stack: Stack) -> int:
    return stack.plane_count() * _bands(stack)


def _compared(label: str, *places: tuple[Stack, int]) -> Planes:
    before, after = (_values(*place) for place in places)
    if before.shape[1:] != after.shape[1:]:
        raise BadFile(
            f"the input has the size {before.shape[1:]}, but the output {after.shape[1:]}"
        )
    if len(before) != len(after):  # Some formats hold grey as RGB.
        before, after = (each.mean(0, keepdims=True) for each in (before, after))
    dtype = places[0][0].real_type
    return Planes(label, before, after, np.iinfo(dtype).max if dtype.kind in "iu" else 1)


def _values(stack: Stack, number: int) -> Array:
    number, band = divmod(number, _bands(stack))
    plane = next(itertools.islice(stack.planes(stack.values), number, None))
    plane = plane[tuple(even_spans(length, 1, _WIDEST)[0] for length in plane.shape[:2])]
    if _bands(stack) > 1:
        values = paging.load(plane[..., band : band + 1])
        is_void = stack.is_nodata(values[..., 0])
    else:
        values = displayed(stack, plane)[..., : -1 if stack.alpha else None]
        is_void = stack.is_void(np.moveaxis(paging.load(plane), -1, 0))[0]
    values = np.moveaxis(abs(values) if values.dtype.kind == "c" else values, -1, 0)
    values = values.astype(np.result_type(values.dtype, np.float32), order="C")
    slope, intercept = stack.scaling
    return np.where(is_void, np.nan, values * slope + intercept)
