"""A file whose writes never fail, for HDF5, which crashes the process after one that does."""

import io
import os
from pathlib import Path
from typing import Any


class UnfailingFile(io.FileIO):
    """After a fault such as a full disk, it keeps what is written in memory, and reads it back.

    HDF5 can then close in good order. The fault is raised by `raise_any_fault`, and on leaving.
    """

    def __init__(self, path: Path) -> None:
        super().__init__(path, "r+")
        self._fault: OSError | None = None
        self._pending: list[tuple[int, bytes]] = []

    def raise_any_fault(self) -> None:
        if self._fault is not None:
            raise self._fault

    def write(self, data: Any) -> int:
        place, left = self.tell(), memoryview(data).cast("B")
        size = len(left)
        try:
            while left and self._fault is None:
                left = left[super().write(left) :]
        except OSError as fault:
            self._fault = fault.with_traceback(None)
        if left:
            self._pending.append((place + size - len(left), bytes(left)))
            self.seek(place + size)
        return size

    def readinto(self, buffer: Any) -> int:
        place, view = self.tell(), memoryview(buffer).cast("B")
        done = 0
        while done < len(view) and (count := super().readinto(view[done:])):
            done += count
        view[done:] = bytes(len(view) - done)
        for start, data in self._pending:
            first, last = max(start, place), min(start + len(data), place + len(view))
            if first < last:
                view[first - place : last - place] = data[first - start : last - start]
        self.seek(place + len(view), os.SEEK_SET)
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        try:
            super().truncate(size)
        except OSError as fault:
            self._fault = self._fault or fault.with_traceback(None)
        return size or 0

    def __exit__(self, *_: object) -> None:
        self.close()
        self.raise_any_fault()
