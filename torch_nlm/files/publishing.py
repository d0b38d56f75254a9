"""Writing a unit's outputs: drafting them, recording them, and giving them their names."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from ..version import __version__
from . import catalogue, formats, outputs, readback, trees
from .checkpoint import Checkpoint
from .discover import Task
from .journal import Journal, Record, digest_path
from .outcome import Outcome
from .outputs import real
from .picture import BadFile, BadMembers, NotAPicture, is_shortage
from .results import FileResult, cause_of, is_out_of_memory
from .units import COPIED, Unit

# A writer fills a draft for each task, and returns the details of their results.
Writer = Callable[[list[Path]], Record]


@dataclass
class Publisher:
    """`format` is the one that the user asked to convert to, if any."""

    journal: Journal
    format: str | None
    copies_labels: bool
    copies_failures: bool
    overwrites: bool

    def finish(
        self, unit: Unit, rerun: Callable[[list[Task]], list[FileResult]]
    ) -> list[FileResult]:
        """Return a result for each task. `rerun` takes a series without its members that fail."""
        with contextlib.closing(unit):
            if unit.results is None and unit.error is None:
                self.attempt(unit, self._copy if unit.outcome is None else self._write)
            if unit.results is not None:
                with _concluding(unit.outcome):  # A resumed one may have run for its batch's sake.
                    return unit.results
            changes = unit.changes()
            error = changes or unit.error  # A change is the cause of all else.
            assert error is not None
            everyone = {task.source: error for task in unit.tasks}
            errors = error.errors if isinstance(error, BadMembers) else everyone
            rest = [task for task in unit.tasks if task.source not in errors]
            others = iter(rerun(rest) if rest else ())
            return [
                self._failure(unit, task, errors[task.source], may_copy=changes is None)
                if task.source in errors
                else next(others)
                for task in unit.tasks
            ]

    def attempt(self, unit: Unit, write: Callable[[Unit], list[FileResult]]) -> None:
        """Give the unit either its results or an error."""
        try:
            with _concluding(unit.outcome):
                unit.results = write(unit)
        except OSError as fault:
            unit.error = BadFile(f"writing {unit.task.outputs[0]} failed: {cause_of(fault)}")
        except Exception as fault:  # Each codec has errors of its own.
            unit.error = fault.with_traceback(None)

    def format_of(self, unit: Unit, own: str) -> str:
        """Return the format to write a picture in, which was read from this one."""
        if unit.task.store is not None:
            return own
        return self.format or formats.for_output(own, unit.task.source, unit.task.outputs[0])

    def _write(self, unit: Unit) -> list[FileResult]:
        outcome = unit.outcome
        assert outcome is not None
        if outcome.error is not None:
            raise outcome.error
        picture, format = outcome.picture, self.format_of(unit, outcome.picture.format)
        is_recoded = format == picture.format and format in readback.LOSSY
        if is_recoded and all(stack.is_barely_changed() for stack in outcome.stacks):
            return self._copy(unit, outcome.details())

        def write(drafts: list[Path]) -> Record:
            if unit.task.store is not None:
                catalogue.module_of(picture.format).write(picture, drafts)
            else:
                with drafts[0].open("r+b") as file:
                    formats.encode(picture, format, unit.task.outputs[0], file)
            outcome.release()
            return outcome.details() | _told(unit.warnings + outcome.warnings())

        return self.put(unit, "done" if outcome.stacks else "copied", write)

    def _copy(self, unit: Unit, figures: Record | None = None) -> list[FileResult]:
        if unit.task.target is None and unit.task.source.suffix.lower() in catalogue.UNREAD:
            unit.warnings.append("not denoised: pictures of this format can't be read")
        details = (figures or {}) | _told(unit.warnings)

        def write(drafts: list[Path]) -> Record:
            for task, draft in zip(unit.tasks, drafts, strict=True):
                trees.copy(task.source, draft)
            return details

        twin = unit.task.outputs[-1]
        if real(twin) == real(unit.task.source):
            return [self.result(unit.task, twin, "copied", details)]
        return self.put(unit, "copied", write, -1)

    def is_sound(self, task: Task, error: Exception) -> bool:
        """Return whether the error only says that the file holds no picture to denoise."""
        return isinstance(error, NotAPicture) and (self.copies_labels or task.store is not None)

    def _failure(self, unit: Unit, task: Task, error: Exception, *, may_copy: bool) -> FileResult:
        """What is sound but holds no picture is copied, and under `--copy-rest` so is the rest."""
        is_sound = self.is_sound(task, error)
        result = self.result(task, task.outputs[0], "failed", {})
        if (is_sound or self.copies_failures) and task.target and task.twin and may_copy:
            settings = unit.settings if is_sound and task.store is None else COPIED
            remark = f"not denoised: {error}" if is_sound else "it is copied as it is"
            self.attempt(alone := Unit([task], settings, warnings=[remark]), self._copy)
            result = alone.results[0] if alone.results else result
            if is_sound:
                return replace(result, error=cause_of(alone.error) if alone.error else None)
        return replace(result, status="failed", error=cause_of(error))

    def put(self, unit: Unit, status: str, write: Writer, which: int = 0) -> list[FileResult]:
        """Let `write` fill the drafts, and give them their names once all are complete.

        `which` selects among each task's outputs.
        """
        paths, results, sources = [task.outputs[which] for task in unit.tasks], [], unit.digests
        with contextlib.ExitStack() as cleanup:
            holder, drafts = self._holder(unit, cleanup), []
            for task, path in zip(unit.tasks, paths, strict=True):
                folder = None if task.store is None else holder or path.parent
                drafts.append(cleanup.enter_context(outputs.drafted(path, task.source, folder)))
            details = write(drafts)
            if error := unit.changes():
                raise error
            unit.close()  # Windows won't replace a file that is open.
            made = [digest_path(draft) for draft in drafts]
            outputs.sync(drafts)
            for at, path in enumerate(paths):
                self.journal.note(path, unit.settings, sources[at], made[at], details)
                backup = self._backup(path, made[at])
                outputs.publish(drafts[at], path)
                results.append(self.result(unit.tasks[at], path, status, details | backup))
        return results

    def _holder(self, unit: Unit, cleanup: contextlib.ExitStack) -> Path | None:
        """Return a folder for a store's draft that a rerun clears, as it does an output folder."""
        holder = unit.outcome.checkpoint if unit.outcome else None
        if holder is None and unit.task.store is not None and self.journal.folder is None:
            with contextlib.suppress(BlockingIOError):
                holder = Checkpoint(unit.task.outputs[0], {})
                cleanup.callback(holder.close)
        return holder.folder if holder else None

    def _backup(self, output: Path, made: str) -> Record:
        """Move aside what no run of ours wrote. A file that the user named is simply replaced."""
        is_named_file = self.journal.folder is None and not output.is_dir()
        if self.overwrites or is_named_file or not (output.is_file() or output.is_dir()):
            return {}
        with contextlib.suppress(OSError):
            if (found := digest_path(output)) == made or self.journal.wrote(output, found):
                return {}
        return {"backup": str(outputs.back_up(output))}

    def result(self, task: Task, output: Path, status: str, details: Record) -> FileResult:
        version = {} if status in ("resumed", "failed") else {"library_version": __version__}
        fields: Record = details | version
        return FileResult(str(task.source), str(output), status, self.journal.rank, **fields)


def _told(warnings: list[str]) -> Record:
    return {"warnings": tuple(dict.fromkeys(warnings))} if warnings else {}


@contextlib.contextmanager
def _concluding(outcome: Outcome | None) -> Iterator[None]:
    """Discard the checkpoint, unless a rerun could do better, as it could with more room."""

    def discard() -> None:
        if outcome is not None and outcome.checkpoint is not None:
            outcome.release()
            outcome.checkpoint.discard()

    try:
        yield
    except Exception as error:
        if not (is_shortage(error) or is_out_of_memory(error)):
            discard()
        raise
    discard()
