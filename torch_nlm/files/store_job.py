"""Denoising a store: a file, a folder or a series of files, which its library reads by path."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

from . import outputs, paging, stores, trees
from .checkpoint import Checkpoint
from .discover import Task
from .journal import Record, digest, digest_path
from .outputs import real
from .picture import BadFile, NotAPicture
from .pipeline import COPIED, Pipeline
from .results import FileResult, cause_of, restored


def runs(tasks: list[Task]) -> list[list[Task]]:
    """Those that are read together."""
    together: dict[object, list[Task]] = {}
    for task in tasks:
        assert task.store is not None
        together.setdefault(stores.series_of(task.store, task.source), []).append(task)
    return list(together.values())


def denoise(pipeline: Pipeline, tasks: list[Task]) -> list[FileResult]:
    signatures = {task.source: trees.signature(task.source) for task in tasks}

    def check_unchanged() -> None:
        changed = [path for path, old in signatures.items() if trees.signature(path) != old]
        if changed:
            raise stores.BadMembers(dict.fromkeys(changed, BadFile(paging.CHANGED)))

    try:
        try:
            return _denoised(pipeline, tasks, check_unchanged)
        except Exception:
            check_unchanged()  # A change is the cause of whatever else went wrong.
            raise
    except stores.BadMembers as bad:
        errors = bad.errors
    except Exception as error:  # each library has errors of its own
        errors = {task.source: error.with_traceback(None) for task in tasks}
    rest = [task for task in tasks if task.source not in errors]
    results = iter(denoise(pipeline, rest) if rest else ())
    return [
        _not_denoised(pipeline, task, errors[task.source])
        if task.source in errors
        else next(results)
        for task in tasks
    ]


def _denoised(
    pipeline: Pipeline, tasks: list[Task], check_unchanged: Callable[[], None]
) -> list[FileResult]:
    sources, first = [task.source for task in tasks], tasks[0]
    digests = [digest_path(source) for source in sources]
    settings = pipeline.settings | {"datasets": list(pipeline.options.datasets)}
    if len(tasks) > 1:  # each output depends on all the sources
        settings["series"] = digest(each.encode() for each in digests)
    if earlier := _finished(pipeline, tasks, digests, settings):
        return earlier
    assert first.store is not None and first.target is not None
    options = pipeline.options._replace(scratch=outputs.nearest_folder(first.target))
    picture = stores.read(first.store, sources, options)
    outcome, warnings = pipeline.outcome_for(picture, first, lambda: digests[0], settings)
    warnings += pipeline.unused_format(stores.STORES[first.store].label)
    status = "done" if outcome.stacks else "copied"
    with pipeline.concluding(outcome), contextlib.ExitStack() as cleanup:
        pipeline.batcher.denoise([outcome])
        if outcome.error is not None:
            raise outcome.error

        def write(drafts: list[Path]) -> Record:
            check_unchanged()
            if not outcome.stacks:
                for source, draft in zip(sources, drafts, strict=True):
                    trees.copy(source, draft)
            else:
                stores.write(picture, drafts)
            check_unchanged()
            outcome.release()
            told = tuple(dict.fromkeys(warnings + outcome.warnings()))
            return outcome.details() | ({"warnings": told} if told else {})

        holder = outcome.checkpoint
        if holder is None and pipeline.journal.folder is None:
            # No lock covers a named output's folder, so its draft lies where a rerun can clear it.
            with _naming_the_output(first), contextlib.suppress(BlockingIOError):
                holder = cleanup.enter_context(contextlib.closing(Checkpoint(first.target, {})))
        folder = holder.folder if holder else None
        all_details = _put(pipeline, tasks, digests, settings, write, folder)
    return [
        pipeline.result(task, task.outputs[0], status, details)
        for task, details in zip(tasks, all_details, strict=True)
    ]


def _finished(
    pipeline: Pipeline, tasks: list[Task], digests: list[str], settings: Record
) -> list[FileResult]:
    """None at all unless all are."""
    results = []
    for task, source in zip(tasks, digests, strict=True):
        details = pipeline.journal.finished(
            functools.partial(str, source), task.outputs[0], settings
        )
        if details is None:
            return []
        results.append(pipeline.result(task, task.outputs[0], "resumed", restored(details)))
    return results


def _put(
    pipeline: Pipeline,
    tasks: list[Task],
    digests: list[str],
    settings: Record,
    write: Callable[[list[Path]], Record],
    folder: Path | None = None,
) -> list[Record]:
    """Let `write` fill a draft for each task, and name the drafts once all are written.

    They lie in `folder`, or else beside their outputs. Returns each one's details.
    """
    all_details = []
    with _naming_the_output(tasks[0]), contextlib.ExitStack() as cleanup:
        drafts = [
            cleanup.enter_context(outputs.drafted(folder or task.outputs[0].parent, task.source))
            for task in tasks
        ]
        details = write(drafts)
        digests_made = [digest_path(draft) for draft in drafts]
        outputs.sync(drafts)
        for task, draft, source, made in zip(tasks, drafts, digests, digests_made, strict=True):
            backup = pipeline.backup(task.outputs[0], settings, source, made, details)
            outputs.publish(draft, task.outputs[0])
            all_details.append(details | backup)
    return all_details


@contextlib.contextmanager
def _naming_the_output(task: Task) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise OSError(error.errno, f"writing {task.outputs[0]} failed: {cause_of(error)}") from None


def _not_denoised(pipeline: Pipeline, task: Task, error: Exception) -> FileResult:
    """What is sound but holds no picture is copied, and under `--copy-rest` so is the rest."""
    is_sound = isinstance(error, NotAPicture) and task.twin is not None
    failure = replace(pipeline.result(task, task.outputs[0], "failed", {}), error=cause_of(error))
    if not (is_sound or (pipeline.copies_failures and task.twin is not None)):
        return failure
    details: Record = {
        "warnings": (f"not denoised: {error}" if is_sound else "it is copied as it is",)
    }

    def copy(drafts: list[Path]) -> Record:
        trees.copy(task.source, drafts[0])
        return details

    output = task.outputs[0]
    try:
        if real(output) != real(task.source):
            source = [digest_path(task.source)]
            (details,) = _put(pipeline, [task], source, COPIED, copy)
    except OSError as fault:
        return replace(failure, error=cause_of(fault)) if is_sound else failure
    copied = pipeline.result(task, output, "copied", details)
    return copied if is_sound else replace(copied, status="failed", error=failure.error)
