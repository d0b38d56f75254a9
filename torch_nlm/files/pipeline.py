"""Reading, denoising and writing a list of files, each step overlapping the others."""

import contextlib
import functools
import math
import os
import shutil
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import BinaryIO

from ..version import __version__
from . import floats, formats, labels, one_scene, outputs, paging, readback, tiles, trees, video
from .batches import Batcher
from .checkpoint import Checkpoint
from .discover import Task
from .journal import Journal, Record, digest_file, digest_path
from .outcome import Outcome, mismatch_warnings
from .outputs import real
from .picture import BadFile, NotAPicture, Picture, ReadOptions, is_shortage
from .results import FileResult, cause_of, is_out_of_memory, restored
from .stack import Stack

_IO_THREADS = min(8, os.cpu_count() or 1)
_CHUNK_BYTES = {"cpu": 2**21, "other": 2**26}
# The settings of a file that is copied unread.
COPIED = {"copied": True}
# These formats say what each image is, such as a tilt, so their images are never taken as channels.
_OWN_AXES = ("mrc", "dicom")


@dataclass
class Item:
    """A file on its way through. With neither an outcome nor an error, it is copied."""

    task: Task
    signature: object
    file: BinaryIO | None = None
    earlier: FileResult | None = None
    outcome: Outcome | None = None
    error: Exception | None = None
    warnings: list[str] = field(default_factory=list)

    @property
    def is_video(self) -> bool:
        """A picture that is misnamed as one is still a picture."""
        if self.task.target is None or self.file is None or not video.is_video(self.task.source):
            return False
        return formats.signed_as(self.file) is None

    @property
    def has_changed(self) -> bool:
        return trees.signature(self.task.source) != self.signature

    @functools.cached_property
    def digest(self) -> str:
        assert self.file is not None
        return digest_file(self.file)


@dataclass
class Pipeline:
    batcher: Batcher
    options: ReadOptions
    journal: Journal
    settings: Record
    copies_labels: bool
    copies_failures: bool
    codec: video.Codec
    format: str | None
    overwrites: bool
    cleanup: contextlib.ExitStack

    def run(self, tasks: list[Task]) -> Iterator[FileResult]:
        """While one chunk is denoised, the next is read and the last is written."""
        chunks = iter(list(self._chunks(tasks)))
        with ThreadPoolExecutor(1) as reader, ThreadPoolExecutor(_IO_THREADS) as pool:
            reading = reader.submit(self._read, next(chunks, []), pool)
            writing: list[Future[FileResult]] = []
            while items := reading.result():
                reading = reader.submit(self._read, next(chunks, []), pool)
                self.batcher.denoise([item.outcome for item in items if item.outcome is not None])
                yield from (future.result() for future in writing)
                for item in items:
                    if item.is_video and item.earlier is None and item.error is None:
                        item.earlier = self._attempted(item, self._transcode)
                writing = [pool.submit(self.finish, item) for item in items]
            yield from (future.result() for future in writing)

    def _chunks(self, tasks: list[Task]) -> Iterator[list[Task]]:
        """They don't depend on what is done already. A resumed run thus forms the same batches,
        and its outputs equal an unbroken run's to the last bit."""
        most = _CHUNK_BYTES.get(self.batcher.device.type, _CHUNK_BYTES["other"])
        chunk: list[Task] = []
        total = 0
        for task in tasks:
            size = 0
            with contextlib.suppress(OSError):
                size = task.source.stat().st_size
            if len(chunk) >= self.batcher.size or total >= most or (chunk and size > paging.LARGE):
                yield chunk
                chunk, total = [], 0
            chunk.append(task)
            total += size
        yield chunk

    def _read(self, tasks: list[Task], pool: ThreadPoolExecutor) -> list[Item]:
        items = [self.open(task) for task in tasks]
        pictures = [item for item in items if item.error is None and item.task.target is not None]
        pictures = [item for item in pictures if not item.is_video]
        if any(item.earlier is None for item in pictures):
            list(pool.map(self.decode, pictures))
        return items

    def open(self, task: Task) -> Item:
        item = Item(task, trees.signature(task.source) if os.path.isfile(task.source) else None)
        try:
            item.file = paging.open_regular(task.source)
            for output in task.outputs:
                details = self.journal.finished(lambda: item.digest, output, self._settings(task))
                if details is not None and self._is_as_asked(output, task):
                    item.earlier = self.result(task, output, "resumed", restored(details))
        except (OSError, BadFile, MemoryError) as error:
            item.error = error
        return item

    def _is_as_asked(self, output: Path, task: Task) -> bool:
        """A misnamed file keeps its name when it is converted, so its record doesn't tell."""
        if self.format is None or task.target != task.twin or video.is_video(output):
            return True
        with output.open("rb") as file:
            return formats.signed_as(file) in (None, self.format)

    def _settings(self, task: Task) -> Record:
        return COPIED if task.target is None else self.settings

    def decode(self, item: Item) -> None:
        source, target, twin, _ = item.task
        assert item.file is not None and target is not None
        options = self.options._replace(scratch=outputs.nearest_folder(target))
        can_copy = twin is not None or not formats.is_conversion(source, target)
        try:
            picture = formats.decode(source, item.file, options)
            outcome, item.warnings = self.outcome_for(
                picture, item.task, lambda: item.digest, self.settings
            )
            item.outcome = outcome if outcome.stacks or not can_copy else None
        except Exception as error:  # it is to fail this file alone
            if isinstance(error, NotAPicture) and self.copies_labels and twin is not None:
                item.warnings.append(f"not denoised: {error}")
            else:
                item.error = error

    def outcome_for(
        self, picture: Picture, task: Task, source: Callable[[], str], settings: Record
    ) -> tuple[Outcome, list[str]]:
        """With room for the results of its stacks but for labels, of which a warning tells.
        `source` gives the input's digest."""
        reasons = [
            labels.kind_of(picture, s) if self.copies_labels else None for s in picture.stacks
        ]
        stacks = [s for s, why in zip(picture.stacks, reasons, strict=True) if why is None]
        what = "some pages are left unchanged: they hold" if stacks else "not denoised: it holds"
        warnings = [f"{what} {why} (--labels denoise overrides this)" for why in reasons if why]
        scratch = outputs.nearest_folder(task.outputs[0])
        if dtype := self.settings.get("dtype"):
            target = self._format_of(picture, task) if task.store is None else picture.format
            floats.convert(picture, stacks, dtype, target, scratch)
        if self.options.follows_files and not self.options.finds_time:
            for stack in stacks:
                self._choose_axes(stack, picture.format)
        checkpoint = None
        if self._is_long(stacks):
            origin = {"source": source(), "settings": settings, "megabytes": self.batcher.megabytes}
            with contextlib.suppress(BlockingIOError):
                checkpoint = Checkpoint(task.outputs[0], origin)
                self.cleanup.callback(checkpoint.close)
        where = checkpoint.array if checkpoint else scratch
        kinds = [(stack.values.shape, stack.values.dtype) for stack in stacks]
        for stack, result in zip(stacks, paging.allocate_all(kinds, where), strict=True):
            stack.result = result
        outcome = Outcome(picture, [stack.for_denoising() for stack in stacks], checkpoint)
        return outcome, warnings[:1]

    def _choose_axes(self, stack: Stack, format: str) -> None:
        """Take together what shows one scene, and give up time if its frames would fill memory."""
        if format == "tiff" and stack.dims == 3 and one_scene.has_unrelated_slices(stack):
            stack.axes = stack.axes.replace("Z", "N")
        if stack.is_video and not tiles.holds_frames(stack.for_denoising(), self.batcher.megabytes):
            stack.axes = stack.axes.replace("T", "N")
        elif not stack.is_video and self.options.channel_axis is None and format not in _OWN_AXES:
            stack.joint_axis = one_scene.joint_axis(stack)

    def _format_of(self, picture: Picture, task: Task) -> str:
        return self.format or formats.for_output(picture, task.source, task.outputs[0])

    def unused_format(self, kind: str) -> list[str]:
        return [f"{kind} is not converted to {self.format}"] * (self.format is not None)

    def _is_long(self, stacks: list[Stack]) -> bool:
        """Whether they are denoised in many steps, which a run may resume between."""
        stacks = [stack.for_denoising() for stack in stacks]
        has_several = sum(stack.values.size // math.prod(stack.shape) for stack in stacks) > 1
        is_large = sum(stack.values.nbytes for stack in stacks) > paging.LARGE
        return (is_large and has_several) or any(map(self.batcher.cuts, stacks))

    @contextlib.contextmanager
    def concluding(self, outcome: Outcome | None) -> Iterator[None]:
        """Its checkpoint is kept only if a rerun could do better, as with more room."""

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

    def finish(self, item: Item) -> FileResult:
        with contextlib.closing(item.file) if item.file else contextlib.nullcontext():
            if item.earlier is not None:
                with self.concluding(item.outcome):  # it may have been run for its batch's sake
                    return item.earlier
            if item.error is not None:
                return self._failure(item, item.error)
            return self._attempted(item, self._copy if item.outcome is None else self._write)

    def _attempted(self, item: Item, write: Callable[[Item], FileResult]) -> FileResult:
        try:
            with self.concluding(item.outcome):
                return write(item)
        except OSError as fault:
            cause = fault.strerror or fault
            return self._failure(item, BadFile(f"writing {item.task.outputs[0]} failed: {cause}"))
        except Exception as fault:  # each codec has errors of its own
            return self._failure(item, fault)

    def _transcode(self, item: Item) -> FileResult:
        source, target = item.file, item.task.target
        assert source is not None and target is not None
        if dtype := self.settings.get("dtype"):
            raise BadFile(f"a video can't be written as {dtype}; leave out --dtype")

        def encode(file: BinaryIO) -> Record:
            mismatches: list[float | None] = []
            denoiser = self.batcher.method.for_video_file(mismatches)
            told = video.transcode(source, file, target, denoiser, self.codec, self.options)
            told.warnings.extend(mismatch_warnings(mismatches) + self.unused_format("video"))
            return {name: tuple(texts) for name, texts in told._asdict().items() if texts}

        return self.result(
            item.task, target, "done", self._put(item, target, self.settings, encode)
        )

    def _write(self, item: Item) -> FileResult:
        target, outcome = item.task.target, item.outcome
        assert target is not None and outcome is not None
        if outcome.error is not None:
            raise outcome.error
        format = self._format_of(outcome.picture, item.task)
        is_recoded = format == outcome.picture.format and format in readback.LOSSY
        if is_recoded and all(stack.is_barely_changed() for stack in outcome.stacks):
            return self._copy(item, figures=outcome.details())

        def encode(file: BinaryIO) -> Record:
            formats.encode(outcome.picture, format, target, file)
            outcome.release()
            warnings = tuple(dict.fromkeys(item.warnings + outcome.warnings()))
            return outcome.details() | ({"warnings": warnings} if warnings else {})

        status = "done" if outcome.stacks else "copied"
        return self.result(
            item.task, target, status, self._put(item, target, self.settings, encode)
        )

    def _copy(
        self, item: Item, settings: Record | None = None, figures: Record | None = None
    ) -> FileResult:
        twin = item.task.outputs[-1]
        if item.task.target is None and formats.is_unknown_picture(item.task.source):
            item.warnings.append("not denoised: pictures of this format can't be read")
        details = (figures or {}) | ({"warnings": tuple(item.warnings)} if item.warnings else {})

        def copy(file: BinaryIO) -> Record:
            assert item.file is not None
            item.file.seek(0)
            shutil.copyfileobj(item.file, file)
            return details

        if real(twin) != real(item.task.source):
            details = self._put(item, twin, settings or self._settings(item.task), copy)
        return self.result(item.task, twin, "copied", details)

    def _failure(self, item: Item, error: Exception) -> FileResult:
        result = self.result(item.task, item.task.outputs[0], "failed", {})
        if item.signature is not None and item.has_changed:
            return replace(result, error=paging.CHANGED)
        if self.copies_failures and item.file is not None and item.task.target and item.task.twin:
            item.warnings = ["it is copied as it is"]
            with contextlib.suppress(OSError, BadFile):
                result = self._copy(item, COPIED)
        return replace(result, status="failed", error=cause_of(error))

    def _put(
        self, item: Item, output: Path, settings: Record, write: Callable[[BinaryIO], Record]
    ) -> Record:
        """Write an output and record it. Returns the details that `write` gives, and any backup."""
        details: Record = {}

        def record(file: BinaryIO) -> None:
            if item.has_changed:
                raise BadFile(paging.CHANGED)
            details.update(self.backup(output, settings, item.digest, digest_file(file), details))
            if item.file is not None and real(output) == real(item.task.source):
                item.file.close()  # Windows won't replace a file that is open

        with outputs.replacing(output, record, like=item.task.source) as file:
            details |= write(file)
        return details

    def backup(
        self, output: Path, settings: Record, source: str, made: str, details: Record
    ) -> Record:
        """Record an output that is about to get its name, by its digest and its source's. Returns
        any backup, as a detail. A file that the user named gets none, but a folder does."""
        self.journal.note(output, settings, source, made, details)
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
