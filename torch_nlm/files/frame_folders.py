"""Denoising the pictures of a folder as the frames of one video."""

import contextlib
import itertools
import re
from collections import deque
from collections.abc import Iterator
from dataclasses import replace

from torch import Tensor

from ..noise.profile import NoiseProfile
from . import paging
from .batches import frame_at
from .discover import Task
from .journal import digest, digest_file
from .outcome import Part
from .outputs import real
from .pipeline import Pipeline
from .results import FileResult
from .stack import Stack
from .units import Unit
from .video import is_video


def joined(runs: list[list[Task]]) -> list[list[Task]]:
    """Join the pictures of each folder, in the order of their numbers: frame9 before frame10.

    A store, a video file, or a file that is only copied stays a run of its own.
    """
    by_folder: dict[object, list[Task]] = {}
    files = [run[0] for run in runs if run[0].store is None]
    for task in sorted(files, key=lambda task: _in_numbers(task.source.name)):
        if task.target is not None and real(task.target) == real(task.source):
            raise ValueError(
                f"frames can't be replaced in place, as {task.source} would be: a run that is "
                "broken off could not resume. Name another output folder"
            )
        by_folder.setdefault(task.source.parent if is_frame(task) else task, []).append(task)
    return [*by_folder.values(), *runs[len(files) :]]


def _in_numbers(name: str) -> list[str | int]:
    return [int(part) if at % 2 else part for at, part in enumerate(re.split(r"([0-9]+)", name))]


def is_frame(task: Task) -> bool:
    return task.target is not None and task.store is None and not is_video(task.source)


def denoise(pipeline: Pipeline, runs: list[list[Task]]) -> Iterator[FileResult]:
    for tasks in runs:
        if not is_frame(tasks[0]):
            yield from pipeline.run([tasks])
            continue
        yield from _of_folder(for_run(pipeline, tasks), tasks)


def for_run(pipeline: Pipeline, tasks: list[Task]) -> Pipeline:
    """A frame's output depends on its neighbours, so it is up to date only while they all are."""
    return replace(pipeline, settings=pipeline.settings | {"frames": digest(map(_contents, tasks))})


def _contents(task: Task) -> bytes:
    try:
        with paging.open_regular(task.source) as file:
            return digest_file(file).encode()
    except OSError:
        return b""


def _of_folder(pipeline: Pipeline, tasks: list[Task]) -> Iterator[FileResult]:
    earlier = [_earlier(pipeline, task) for task in tasks]
    if all(earlier):
        yield from itertools.chain(*earlier)
        return
    units, waiting = (pipeline.open([task]) for task in tasks), deque[Unit]()

    def frames() -> Iterator[tuple[Tensor, Tensor | None]]:
        for unit in units:
            waiting.append(unit)
            pipeline.decode(unit)
            if (stack := _only_picture(unit)) is not None:
                yield frame_at(stack, next(stack.indices()))
            else:
                pipeline.denoise([unit])

    left = len(tasks)
    noises: list[NoiseProfile] = []
    while left:
        fault = None
        try:
            for output in pipeline.batcher.method.along_time(frames(), noises):
                while (stack := _only_picture(waiting[0])) is None:
                    left -= 1
                    yield from pipeline.finish(waiting.popleft())
                stack.store(next(stack.indices()), output.cpu().numpy())
                if noises and (outcome := waiting[0].outcome):
                    outcome.add({((0,), ()): Part(output.numel(), noise=noises[-1].summary())})
                left -= 1
                yield from pipeline.finish(waiting.popleft())
        except Exception as error:  # it fails the frames that were under way, and no others
            if not waiting:
                raise
            fault = error.with_traceback(None)
        while waiting:
            unit, left = waiting.popleft(), left - 1
            if unit.outcome is not None and _only_picture(unit) is not None:
                unit.outcome.error = fault
            yield from pipeline.finish(unit)


def _earlier(pipeline: Pipeline, task: Task) -> list[FileResult]:
    with contextlib.closing(pipeline.open([task])) as unit:
        return unit.results or []


def _only_picture(unit: Unit) -> Stack | None:
    """None unless the file is one picture to denoise."""
    stacks = [] if unit.outcome is None else unit.outcome.stacks
    is_one = len(stacks) == 1 and stacks[0].dims == 2 and stacks[0].plane_count() == 1
    return stacks[0] if is_one else None
