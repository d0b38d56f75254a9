"""What became of each file, and the report that lists it."""

import json
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import torch

from ..core.text import printable
from . import outputs
from .journal import Record, json_lines

REPORT_VERSION = 1

# Some slices of any long stack are doubtful by chance.
IN_DOUBT = 0.3
_REPORT_KEYS = {"version", "input", "output", "status"}
_DETAILS: dict[str, Any] = {
    **dict.fromkeys(["noise", "warnings", "changes"], list),
    **dict.fromkeys(["estimated_psnr", "data_range", "seconds"], (float, int)),
    **dict.fromkeys(["axes", "library_version"], str),
}


@dataclass(frozen=True)
class FileResult:
    """One line of the report.

    Attributes:
        status: ``"done"``; ``"copied"`` if it isn't a picture to denoise, or is a lossy one with no
            noise; ``"resumed"`` if an earlier run had done either; or ``"failed"``. A dry run also
            lists the files that it passes over, as ``"skipped"``.
        rank: The process that had the file, under torchrun.
        error: Why it failed.
        noise: A `NoiseProfile`, as a dict, for each page, volume or shot. A denoiser without a
            noise model fills it in only for a report.
        estimated_psnr: By SURE, in dB, for the peak `data_range`. None if SURE isn't positive.
        seconds: The file's share of the time spent denoising its batch. This and the two above
            are filled in only by a run that writes a report.
        warnings: Such as metadata that was dropped, or why the file was left as it is.
        backup: Where the file that stood in the output's place was moved to.
        skipped: In a job's first result only: how many files it passed over, by suffix.
        changes: The metadata that differs from the input's by design, such as DICOM's UIDs.
        axes: How its first array or stack was taken, in the letters of `denoise`'s `axes`. Axes of
            length one are left out.
        library_version: Of the torch-nlm that wrote the output. None if that is unknown.

    Examples:
        >>> FileResult("in/a.png", "out/a.png", "done").warnings
        ()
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
    warnings: tuple[str, ...] = ()
    backup: str | None = None
    skipped: dict[str, int] | None = None
    changes: tuple[str, ...] = ()
    library_version: str | None = None
    axes: str | None = None

    @property
    def deserves_a_look(self) -> bool:
        """Whether the noise of a good part of it is in doubt, or doesn't match a fit."""
        return self.status != "copied" and doubtful_fraction(self.noise) >= IN_DOUBT


class ReportError(OSError):
    """The report couldn't be written. The job itself was done, with these `results`."""

    results: list[FileResult]


def doubtful_fraction(noise: list[Any] | None) -> float:
    """Take the `noise` of a result, which damaged resume state may have spoilt."""
    flags = [isinstance(each, dict) and bool(each.get("doubtful")) for each in noise or ()]
    return sum(flags) / max(len(flags), 1)


def restored(details: Record) -> Record:
    """Fields of a `FileResult`, from the resume state, but for any that are damaged."""
    sound = {
        key: value for key, value in details.items() if isinstance(value, _DETAILS.get(key, ()))
    }
    return sound | {key: tuple(map(str, sound.get(key, ()))) for key in ("warnings", "changes")}


def is_out_of_memory(error: Exception) -> bool:
    # torch's CPU allocator raises a plain RuntimeError.
    is_cpu_shortage = "allocate memory" in str(error)
    return isinstance(error, (MemoryError, torch.OutOfMemoryError)) or is_cpu_shortage


def cause_of(error: Exception) -> str:
    if is_out_of_memory(error):
        return "out of memory"
    reason = error.strerror if isinstance(error, OSError) else None
    # pydicom appends a traceback to its messages.
    return (reason or str(error) or type(error).__name__).partition("\nTraceback")[0]


def remarks(result: FileResult) -> Iterator[str]:
    """Yield what the user should be told. An earlier run has told of a resumed file."""
    lines = [f"{result.input}: {result.error}"] * bool(result.error)
    if result.status != "resumed":
        lines += [f"{result.input}: warning: {warning}" for warning in result.warnings]
    if result.backup:
        lines.append(f"{result.output}: the file that was there is now {result.backup}")
    return map(printable, lines)


def write_report(path: Path, results: list[FileResult], *, overwrite: bool) -> str | None:
    """Returns a remark if another file had to make way."""
    content = json_lines({"version": REPORT_VERSION, **asdict(r)} for r in results)
    try:
        moved = outputs.write_over_own(path, content, lambda old: overwrite or _is_report(old))
    except OSError as fault:
        error = ReportError(f"writing the report {path} failed: {cause_of(fault)}")
        error.results = results
        raise error from None
    return printable(f"{path}: the file that was there is now {moved}") if moved else None


def with_skipped(results: list[FileResult], skipped: dict[str, int]) -> list[FileResult]:
    return [replace(results[0], skipped=dict(sorted(skipped.items()))), *results[1:]]


def _is_report(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return all(json.loads(line).keys() >= _REPORT_KEYS for line in file)
    except (ValueError, AttributeError, OSError):
        return False
