"""The resume state: what each output was made from, and with which settings."""

import contextlib
import hashlib
import json
import math
import os
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, BinaryIO

from ..version import __version__
from . import outputs, paging, trees

VERSION = 1
STATE = ".torch-nlm-state"

Record = dict[str, Any]

_PIECE = 2**20
_KEYS = {"output": str, "settings": dict, "source": str, "result": str, "details": dict}


def digest(pieces: Iterable[bytes]) -> str:
    running = hashlib.sha256()
    for piece in pieces:
        running.update(piece)
    return running.hexdigest()[:32]


def digest_file(file: BinaryIO) -> str:
    file.seek(0)
    return digest(iter(lambda: file.read(_PIECE), b""))


def digest_path(path: Path) -> str:
    """Of a file, or of a folder's names and files."""
    if path.is_dir():
        every = (f"{name.as_posix()} {digest_path(path / name)}\n" for name in trees.files_in(path))
        return digest(map(os.fsencode, every))
    with paging.open_regular(path) as file:
        return digest_file(file)


def json_lines(records: Iterable[Record]) -> bytes:
    return "".join(json.dumps(record, allow_nan=False) + "\n" for record in records).encode()


def sealed(record: Record) -> Record:
    """With a digest of the rest, as its `check`."""
    rest = {key: value for key, value in record.items() if key != "check"}
    return rest | {"check": digest([json.dumps(rest).encode()])}


def is_intact(record: Record) -> bool:
    return record.get("check") == sealed(record)["check"]


def has_state(folder: Path) -> bool:
    return any((folder / f"{STATE}{part}.jsonl").is_file() for part in ("", ".0"))


class Journal:
    """The records in an output folder; None stands for a single named output, which has none.

    An output is trusted only if its content is as recorded, so a record may be written first, and
    a lost or damaged record costs only the work of redoing the file.
    """

    def __init__(self, folder: Path | None, rank: int = 0) -> None:
        self.folder, self.rank = folder, rank
        self._records = self._read()

    def outputs(self) -> set[Path]:
        return {self.folder / name for name in self._records} if self.folder else set()

    def finished(self, source: Callable[[], str], target: Path, settings: Record) -> Record | None:
        """The details that were recorded about `target`, if it is up to date. `source` gives the
        input's digest."""
        records = [
            r for r in self._records.get(self._name(target), []) if r["settings"] == settings
        ]
        if not records or not (target.is_file() or target.is_dir()):
            return None
        made_from, made = source(), digest_path(target)
        # An input that was overwritten in place is now its own output.
        matching = [r for r in records if r["result"] == made and made_from in (r["source"], made)]
        if not matching:
            return None
        return matching[-1]["details"] | {"library_version": matching[-1].get("library_version")}

    def noise_of(self, target: Path) -> list[Any] | None:
        """Return the noise that was last recorded for an output, whatever it holds now."""
        records = self._records.get(self._name(target), [])
        noise = records[-1]["details"].get("noise") if records else None
        return noise if isinstance(noise, list) else None

    def wrote(self, target: Path, content_digest: str) -> bool:
        """Whether some run of ours put this content there."""
        return any(r["result"] == content_digest for r in self._records.get(self._name(target), []))

    def note(
        self, target: Path, settings: Record, source: str, result: str, details: Record
    ) -> None:
        if self.folder is None:
            return
        record = {"version": VERSION, "output": self._name(target), "settings": settings}
        record |= {"source": source, "result": result, "details": details}
        record = sealed(record | {"library_version": __version__})
        with (self.folder / f"{STATE}.{self.rank}.jsonl").open("ab") as file:
            file.write(b"\n" + json_lines([record]))  # a killed run may have left half a line

    def compact(self) -> None:
        """Merge all ranks' notes into one file. Only one process may, once all are done."""
        if self.folder is not None and (notes := self._files()[1:]):
            records = self._read()
            with contextlib.suppress(OSError):  # the notes still serve if the disk is full
                content = json_lines(records[name][-1] for name in sorted(records))
                outputs.write_over_own(self._files()[0], content, lambda _: True)
                for path in notes:
                    path.unlink()

    def _name(self, target: Path) -> str:
        return target.name if self.folder is None else target.relative_to(self.folder).as_posix()

    def _files(self) -> list[Path]:
        if self.folder is None:
            return []
        notes = sorted(
            self.folder.glob(f"{STATE}.*.jsonl"), key=lambda path: path.stat().st_mtime_ns
        )
        return [self.folder / f"{STATE}.jsonl", *notes]

    def _read(self) -> dict[str, list[Record]]:
        records: dict[str, list[Record]] = {}
        for path in filter(Path.is_file, self._files()):
            for line in path.read_bytes().splitlines():
                if (record := _parsed(line, path)) is not None:
                    records.setdefault(record["output"], []).append(record)
        return records


def _parsed(line: bytes, path: Path) -> Record | None:
    try:
        record = json.loads(line, parse_constant=lambda _: None, parse_float=_finite)
        version = record["version"]
    except (ValueError, KeyError, TypeError, RecursionError):
        return None
    # A damaged record's digests still prove themselves, or match nothing. The first releases'
    # records have no check.
    if "check" in record and not is_intact(record):
        record = sealed(record | {"version": VERSION, "details": {}, "library_version": None})
    elif version != VERSION:
        raise ValueError(
            f"{path} has version {version}, not {VERSION}; upgrade torch-nlm or delete it"
        )
    return record if all(isinstance(record.get(key), kind) for key, kind in _KEYS.items()) else None


def _finite(text: str) -> float | None:
    return float(text) if math.isfinite(float(text)) else None
