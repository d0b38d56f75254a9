"""The files that are read, denoised and written together. Only a DICOM series has several."""

import functools
from dataclasses import dataclass, field
from pathlib import Path
from typing import BinaryIO

from . import catalogue, formats, paging, stores, trees, video
from .discover import Task
from .journal import Record, digest_file, digest_path
from .outcome import Outcome
from .picture import BadFile, BadMembers, Picture, ReadOptions
from .results import FileResult

# These are the settings of a file that is copied unread.
COPIED = {"copied": True}


def grouped(tasks: list[Task]) -> list[list[Task]]:
    """Return the tasks of each unit. The stores come last."""
    together: dict[object, list[Task]] = {}
    for task in sorted(tasks, key=lambda task: task.store is not None):
        key = task if task.store is None else stores.series_of(task.store, task.source)
        together.setdefault(key, []).append(task)
    return list(together.values())


@dataclass
class Unit:
    """Files on their way through a job. With neither an outcome nor an error, they are copied.

    Attributes:
        settings: What the resume state records of how the outputs are made.
        file: The open source, unless it is a store, which its library reads by path.
        results: One for each task, once this run or an earlier one has made the outputs.
    """

    tasks: list[Task]
    settings: Record
    file: BinaryIO | None = None
    results: list[FileResult] | None = None
    outcome: Outcome | None = None
    error: Exception | None = None
    warnings: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.task = self.tasks[0]
        self._signatures = {task.source: trees.signature(task.source) for task in self.tasks}

    def open(self) -> None:
        if self.task.store is None:
            self.file = paging.open_regular(self.task.source)

    def close(self) -> None:
        if self.file is not None:
            self.file.close()

    def read(self, options: ReadOptions) -> Picture:
        if self.task.store is not None:
            return stores.read(self.task.store, [task.source for task in self.tasks], options)
        assert self.file is not None
        return formats.decode(self.task.source, self.file, options)

    @property
    def is_video(self) -> bool:
        """A picture that is misnamed as a video is still a picture."""
        if self.task.target is None or self.file is None or not video.is_video(self.task.source):
            return False
        return catalogue.signed_as(self.file, "picture") is None

    @functools.cached_property
    def digests(self) -> list[str]:
        if self.file is not None:
            return [digest_file(self.file)]
        return [digest_path(task.source) for task in self.tasks]

    def changes(self) -> BadMembers | None:
        """Return an error that names the sources that have changed since the unit was made."""
        changed = [path for path, old in self._signatures.items() if trees.signature(path) != old]
        errors: dict[Path, Exception] = dict.fromkeys(changed, BadFile(paging.CHANGED))
        return BadMembers(errors) if errors else None
