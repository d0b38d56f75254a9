"""What became of each file, and the report that lists it."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from .store import json_lines, write_atomically

REPORT_VERSION = 1


@dataclass(frozen=True)
class FileResult:
    """One line of the report.

    Attributes:
        status: ``"done"``; ``"resumed"`` if an earlier run had done it; or ``"failed"``.
        rank: The process that had the file, under torchrun.
        error: Why it failed.
        noise: A `NoiseProfile`, as a dict, for each page or volume.
        estimated_psnr: By SURE, in dB, for the peak `data_range`. None if SURE isn't positive.
        seconds: The file's share of the time spent denoising its batch.

    The last four are filled in only by a run that writes a report.
    """

    input: str
    output: str
    status: str
    rank: int = 0
    error: str | None = None
    noise: list[dict[str, Any]] | None = None
    estimated_psnr: float | None = None
    data_range: float | None = None
    seconds: float | None = None


def write_report(path: Path, results: list[FileResult]) -> None:
    write_atomically(path, json_lines({"version": REPORT_VERSION, **asdict(r)} for r in results))
