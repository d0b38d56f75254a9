"""Denoising the pictures of a folder as the frames of one video."""

import re
from collections import deque
from collections.abc import Iterator
from dataclasses import replace

from torch import Tensor

from . import paging
from .batches import frame_at
from .discover import Task
from .journal import digest, digest_file
from .outputs import real
from .pipeline import Item, Pipeline
from .results import FileResult
from .stack import Stack
from .video import is_video


def runs(tasks: list[Task]) -> list[list[Task]]:
    """The files of each folder, in the order of their numbers: frame9 before frame10. One that is
    only copied, or is a video itself, is a run of its own."""
    by_folder: dict[object, list[Task]] = {}
    for task in sorted(tasks, key=lambda task: _in_numbers(task.source.name)):
        if task.target is not None and real(task.target) == real(task.source):
            raise ValueError(
                f"frames can't be replaced in place, as {task.source} would be: a run that is "
                "broken off could not resume. Name another output folder"
            )
        by_folder.setdefault(task.source.parent if _is_frame(task) else task, []).append(task)
    return list(by_folder.values())


def _in_numbers(name: str) -> list[str | int]:
    return [int(part) if at % 2 else part for at, part in enumerate(re.split(r"([0-9]+)", name))]


def _is_frame(task: Task) -> bool:
    return task.target is not None and not is_video(task.source)


def denoise(pipeline: Pipeline, runs: list[list[Task]]) -> Iterator[FileResult]:
    for tasks in runs:
        if not _is_frame(tasks[0]):
            yield from pipeline.run(tasks)
            continue
        # Each output depends on its neighbours, so it is up to date only while they all are.
        settings = pipeline.settings | {"frames": digest(map(_contents, tasks))}
        yield from _of_folder(replace(pipeline, settings=settings), tasks)


def _contents(task: Task) -> bytes:
    try:
        with paging.open_regular(task.source) as file:
            return digest_file(file).encode()
    except OSError:
        return b""


def _of_folder(pipeline: Pipeline, tasks: list[Task]) -> Iterator[FileResult]:
    earlier = [_earlier(pipeline, task) for task in tasks]
    if all(earlier):
        yield from filter(None, earlier)
        return
    items, waiting = map(pipeline.open, tasks), deque[Item]()

    def frames() -> Iterator[tuple[Tensor, Tensor | None]]:
        for item in items:
            waiting.append(item)
            if item.error is None:
                pipeline.decode(item)
            if (stack := _only_picture(item)) is not None:
                yield frame_at(stack, next(stack.indices()))
            elif item.outcome is not None:
                pipeline.batcher.denoise([item.outcome])

    left = len(tasks)
    while left:
        fault = None
        try:
            for output in pipeline.batcher.method.along_time(frames()):
                while (stack := _only_picture(waiting[0])) is None:
                    left -= 1
                    yield pipeline.finish(waiting.popleft())
                stack.store(next(stack.indices()), output.cpu().numpy())
                left -= 1
                yield pipeline.finish(waiting.popleft())
        except Exception as error:  # it fails the frames that were under way, and no others
            if not waiting:
                raise
            fault = error.with_traceback(None)
        while waiting:
            item, left = waiting.popleft(), left - 1
            if item.outcome is not None and _only_picture(item) is not None:
                item.outcome.error = fault
            yield pipeline.finish(item)


def _earlier(pipeline: Pipeline, task: Task) -> FileResult | None:
    item = pipeline.open(task)
    if item.file is not None:
        item.file.close()
    return item.earlier


def _only_picture(item: Item) -> Stack | None:
    """None unless the file is one picture to denoise."""
    stacks = [] if item.outcome is None else item.outcome.stacks
    is_one = len(stacks) == 1 and stacks[0].dims == 2 and stacks[0].plane_count() == 1
    return stacks[0] if is_one else None
