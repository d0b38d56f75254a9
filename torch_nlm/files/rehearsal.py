"""A dry run, which reads each file and says what a job would do with it."""

import contextlib
import tempfile
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from . import frame_folders, video
from .discover import Listing, Task
from .picture import BadMembers
from .pipeline import Pipeline
from .results import FileResult, cause_of
from .units import Unit

_VERBS = {
    "done": "denoise",
    "copied": "copy",
    "resumed": "already done",
    "skipped": "skip",
    "failed": "fail",
}


def results(
    pipeline: Pipeline, runs: list[list[Task]], listing: Listing, *, as_frames: bool
) -> list[FileResult]:
    """Return a result for each task in order, and then one for each path that is skipped."""
    found: dict[Task, FileResult] = {}
    for tasks in runs:
        if as_frames and frame_folders.is_frame(tasks[0]):
            of_folder = frame_folders.for_run(pipeline, tasks)
            for task in tasks:
                result = _of_unit(of_folder, [task])[task]
                is_frame = len(tasks) > 1 and result.axes in ("YX", "YXC", "CYX")
                found[task] = replace(result, axes=f"T{result.axes}") if is_frame else result
        else:
            found |= _of_unit(pipeline, tasks)
    skipped = (
        FileResult(str(path), "", "skipped", warnings=(reason,))
        for path, reason in listing.skipped.items()
    )
    return [*map(found.__getitem__, listing.tasks), *skipped]


def _of_unit(pipeline: Pipeline, tasks: list[Task]) -> dict[Task, FileResult]:
    with contextlib.closing(pipeline.open(tasks)) as unit:
        if unit.results is not None:
            return dict(zip(tasks, unit.results, strict=True))
        status, axes, error = "failed", None, None
        try:
            status, axes = _fate(pipeline, unit)
        except BadMembers as bad:
            rest = [task for task in tasks if task.source not in bad.errors]
            found = _of_unit(pipeline, rest) if rest else {}
            for task in set(tasks) - set(rest):
                paths = str(task.source), str(task.outputs[0])
                found[task] = FileResult(*paths, "failed", error=cause_of(bad.errors[task.source]))
            return found
        except Exception as fault:  # It is to fail this unit alone.
            if unit.task.twin and pipeline.publisher.is_sound(unit.task, fault):
                status, unit.warnings = "copied", [f"not denoised: {fault}"]
            else:
                error = cause_of(fault)
    which, warnings = -1 if status == "copied" else 0, tuple(unit.warnings)
    return {
        task: FileResult(
            str(task.source),
            str(task.outputs[which]),
            status,
            0,
            error,
            warnings=warnings,
            axes=axes,
        )
        for task in tasks
    }


def _fate(pipeline: Pipeline, unit: Unit) -> tuple[str, str | None]:
    """Return the unit's status, and the axes that it would be denoised along."""
    if unit.error is not None:
        raise unit.error
    if unit.task.target is None:
        unit.warnings.append("it is excluded, hidden or of a format that can't be read")
        return "copied", None
    # Large arrays need working copies, which have no name and end with the process.
    options = pipeline.options._replace(scratch=Path(tempfile.gettempdir()))
    if unit.file is not None and unit.is_video:
        with contextlib.closing(video.sample_pictures(unit.file, options)) as frames:
            return "done", "T" + next(frames).letters
    picture = unit.read(options)
    stacks = pipeline.stacks_to_denoise(picture, unit, options.scratch)
    return ("done", stacks[0].for_denoising().letters) if stacks else ("copied", None)


def in_words(planned: list[FileResult]) -> Iterator[str]:
    """Yield a line for each file, and a last one that counts them."""
    for result in planned:
        line = f"{_VERBS[result.status]:<12} {result.input}"
        if result.status == "done":
            line += f" -> {result.output}, as {_kind(result.axes or '')} ({result.axes})"
        reasons = [result.error] if result.error else result.warnings * (result.status != "resumed")
        yield ": ".join([line, *(each.removeprefix("not denoised: ") for each in reasons)])
    counts = Counter(result.status for result in planned)
    totals = ", ".join(f"{verb} {counts[status]}" for status, verb in _VERBS.items())
    yield f"{totals}; nothing was written"


def _kind(axes: str) -> str:
    kinds = ("picture", "volume"), ("video", "time-lapse volume")
    kind = kinds["T" in axes]["Z" in axes]
    return (f"separate {kind}s" if "N" in axes else f"a {kind}") + " with channels" * ("C" in axes)
