"""A large file's unfinished result, kept beside its output so that a run can resume within it."""

import contextlib
import json
import os
import shutil
from pathlib import Path

from numpy.typing import DTypeLike

from ..version import __version__
from . import outputs, paging
from .journal import Record, digest, is_intact, json_lines, sealed
from .paging import Array

_LOG, _VALUES = "parts.jsonl", "0.raw"


class Checkpoint:
    """A hidden folder with the result's values, and a log of the parts of them that are done.

    The log's first line says what they are the result of. Anything else that is found there, such
    as another version's work, is thrown away.

    Attributes:
        folder: It can hold the output's draft too, which a rerun then clears away.
        parts: What was logged, in this run or an earlier one.
    """

    def __init__(self, output: Path, origin: Record) -> None:
        """Raises BlockingIOError if another run is at work on this output."""
        self.folder = outputs.checkpoint_folder(output, digest([os.fsencode(output.name)]))
        self.folder.mkdir(0o700, parents=True, exist_ok=True)
        self._array: Array | None = None
        self._log = (self.folder / _LOG).open("a+b")
        try:
            outputs.lock(self._log)
        except BlockingIOError:
            self._log.close()
            raise
        self._origin = sealed({"origin": origin, "library_version": __version__})
        outputs.remove_partials([self.folder])
        logged = self._logged()
        self.parts = logged[1:]
        if logged[:1] != [self._origin]:
            self._start_anew()

    def array(self, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
        """Return the array that holds the results, with whatever an earlier run put there."""
        path = self.folder / _VALUES
        if not (path.is_file() and path.stat().st_size == paging.bytes_in(shape, dtype)):
            self._start_anew()
        with path.open("a+b") as file:
            self._array = paging.mapped(file, shape, dtype, self.folder)
        return self._array

    def add(self, parts: list[Record]) -> None:
        """Once their values are in the array."""
        if self._array is not None:
            paging.flush(self._array)
        self._append([sealed(part) for part in parts])
        self.parts += parts

    def close(self) -> None:
        """It stays if anything is done."""
        if not self._log.closed:
            self._array = None
            self._log.close()
            if not self.parts:
                shutil.rmtree(self.folder, ignore_errors=True)

    def discard(self) -> None:
        self.parts = []
        self.close()

    def _start_anew(self) -> None:
        self.parts = []
        self._log.truncate(0)
        for path in self.folder.glob("*.raw"):
            path.unlink()
        self._append([self._origin])

    def _append(self, records: list[Record]) -> None:
        self._log.write(b"\n" + json_lines(records))  # a killed run may have left half a line
        self._log.flush()
        os.fsync(self._log.fileno())

    def _logged(self) -> list[Record]:
        records: list[Record] = []
        for line in paging.read_at(self._log, 0).splitlines():
            with contextlib.suppress(ValueError, AttributeError):
                records += filter(is_intact, [json.loads(line)])
        return records
