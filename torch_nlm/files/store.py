"""Writing outputs atomically, and remembering which are done."""

import contextlib
import hashlib
import json
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

VERSION = 1
_STATE = ".torch-nlm-state"


def digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:32]


def write_atomically(path: Path, content: bytes) -> None:
    """`path` is either as it was or complete. A rerun reuses the temporary name of a killed run."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{digest(os.fsencode(path.name))[:16]}.partial")
    try:
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def json_lines(records: Iterable[dict[str, Any]]) -> bytes:
    return "".join(json.dumps(record, allow_nan=False) + "\n" for record in records).encode()


class Journal:
    """A record, in the output folder, of what each output was made from and with which settings.

    An output is trusted only if its content is as recorded, so a record may be written first, and
    a lost or damaged record costs only the work of redoing the file.
    """

    def __init__(self, folder: Path | None, rank: int, settings: dict[str, Any]) -> None:
        self.folder, self.rank, self.settings = folder, rank, settings
        self._records = self._read()

    def finished(self, source: bytes, target: Path) -> dict[str, Any] | None:
        """What was recorded about `target`, if it is up to date."""
        records = [
            r for r in self._records.get(self._name(target), []) if r["settings"] == self.settings
        ]
        if not records or not target.is_file():
            return None
        made_from, made = digest(source), digest(target.read_bytes())
        # An input that was overwritten in place is now its own output.
        matching = [r for r in records if r["result"] == made and made_from in (r["source"], made)]
        return dict(matching[-1]["details"]) if matching else None

    def note(
        self, source_digest: str, target: Path, content: bytes, details: dict[str, Any]
    ) -> None:
        if self.folder is None:
            return
        record = {"version": VERSION, "output": self._name(target), "settings": self.settings}
        record |= {"source": source_digest, "result": digest(content), "details": details}
        self.folder.mkdir(parents=True, exist_ok=True)
        with (self.folder / f"{_STATE}.{self.rank}.jsonl").open("ab") as file:
            file.write(b"\n" + json_lines([record]))  # a killed run may have left half a line

    def compact(self) -> None:
        """Merge all ranks' notes into one file. Only one process may, once all are done."""
        if self.folder is not None and (notes := self._files()[1:]):
            records = self._read()
            with contextlib.suppress(OSError):  # the notes still serve if the disk is full
                write_atomically(
                    self._files()[0], json_lines(records[name][-1] for name in sorted(records))
                )
                for path in notes:
                    path.unlink()

    def _name(self, target: Path) -> str:
        return target.name if self.folder is None else target.relative_to(self.folder).as_posix()

    def _files(self) -> list[Path]:
        if self.folder is None:
            return []
        notes = sorted(
            self.folder.glob(f"{_STATE}.*.jsonl"), key=lambda path: path.stat().st_mtime_ns
        )
        return [self.folder / f"{_STATE}.jsonl", *notes]

    def _read(self) -> dict[str, list[dict[str, Any]]]:
        records: dict[str, list[dict[str, Any]]] = {}
        for path in filter(Path.is_file, self._files()):
            for line in path.read_bytes().splitlines():
                try:
                    record = json.loads(line)
                    version = record["version"]
                except (ValueError, KeyError, TypeError):
                    continue
                if version != VERSION:
                    raise ValueError(
                        f"{path} has version {version}, not {VERSION}; "
                        "upgrade torch-nlm or delete it"
                    )
                if {"output", "settings", "source", "result", "details"} <= record.keys():
                    records.setdefault(record["output"], []).append(record)
        return records
