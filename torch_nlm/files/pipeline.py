"""The job's loop, in which reading, denoising and writing overlap each other."""

import contextlib
import math
import os
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

from ..noise.profile import NoiseProfile
from . import catalogue, floats, formats, labels, one_scene, outputs, paging, video
from .batches import Batcher
from .checkpoint import Checkpoint
from .discover import Task
from .journal import Record, digest
from .outcome import Outcome, finite, mismatch_warnings
from .picture import BadFile, Picture, ReadOptions
from .publishing import Publisher
from .results import FileResult, restored
from .stack import Stack
from .units import COPIED, Unit

_IO_THREADS = min(8, os.cpu_count() or 1)
_CHUNK_BYTES = {"cpu": 2**21, "other": 2**26}
# These formats say what each image is, such as a tilt, so their images are never taken as channels.
_OWN_AXES = ("mrc", "dicom")


@dataclass
class Pipeline:
    batcher: Batcher
    publisher: Publisher
    options: ReadOptions
    settings: Record
    codec: video.Codec
    cleanup: contextlib.ExitStack

    def run(self, runs: list[list[Task]]) -> Iterator[FileResult]:
        """While one chunk of files is denoised, the next is read and the last is written.

        The stores follow one at a time, since each needs working copies on disk.
        """
        chunks = iter(list(self._chunks([run[0] for run in runs if run[0].store is None])))
        with ThreadPoolExecutor(1) as reader, ThreadPoolExecutor(_IO_THREADS) as pool:
            reading = reader.submit(self._read, next(chunks, []), pool)
            writing: list[Future[list[FileResult]]] = []
            while units := reading.result():
                reading = reader.submit(self._read, next(chunks, []), pool)
                self.denoise(units)
                yield from (result for future in writing for result in future.result())
                writing = [pool.submit(self.finish, unit) for unit in units]
            yield from (result for future in writing for result in future.result())
        for run in runs:
            yield from self._alone(run) if run[0].store is not None else ()

    def _alone(self, tasks: list[Task]) -> list[FileResult]:
        unit = self.open(tasks)
        if unit.results is None:
            self.decode(unit)
            self.denoise([unit])
        return self.finish(unit)

    def _chunks(self, tasks: list[Task]) -> Iterator[list[Task]]:
        """The chunks don't depend on what is done already.

        So a resumed run forms the same batches, and gives the same bits as an unbroken one.
        """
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

    def _read(self, tasks: list[Task], pool: ThreadPoolExecutor) -> list[Unit]:
        units = [self.open([task]) for task in tasks]
        pictures = [unit for unit in units if unit.task.target is not None and not unit.is_video]
        if any(unit.results is None and unit.error is None for unit in pictures):
            list(pool.map(self.decode, pictures))
        return units

    def open(self, tasks: list[Task]) -> Unit:
        """Return a unit that has its results if an earlier run has made all its outputs."""
        unit = Unit(tasks, COPIED if tasks[0].target is None else self.settings)
        try:
            unit.open()
            if unit.task.store is not None:
                unit.settings = self.settings | {"datasets": list(self.options.datasets)}
            if len(tasks) > 1:  # Each output depends on all the sources.
                unit.settings["series"] = digest(each.encode() for each in unit.digests)
            found = [self._resumed(unit, at) for at in range(len(tasks))]
            unit.results = list(filter(None, found)) if all(found) else None
        except (OSError, BadFile, MemoryError) as error:
            unit.error = error
        return unit

    def _resumed(self, unit: Unit, at: int) -> FileResult | None:
        task, journal = unit.tasks[at], self.publisher.journal
        for output in reversed(task.outputs):
            details = journal.finished(lambda: unit.digests[at], output, unit.settings)
            if details is not None and self._is_as_asked(output, task):
                return self.publisher.result(task, output, "resumed", restored(details))
        return None

    def _is_as_asked(self, output: Path, task: Task) -> bool:
        """A misnamed file keeps its name when it is converted, so its record doesn't tell."""
        format = self.publisher.format
        if format is None or task.target != task.twin or task.store or video.is_video(output):
            return True
        with output.open("rb") as file:
            return catalogue.signed_as(file, "picture") in (None, format)

    def decode(self, unit: Unit) -> None:
        source, target, twin, store = unit.task
        if unit.error is not None or target is None:
            return
        try:
            picture = unit.read(self.options._replace(scratch=outputs.nearest_folder(target)))
            outcome = self._outcome(picture, unit)
            if store is not None:
                unit.warnings += (
                    self._unused_format(catalogue.FORMATS[store].label) + picture.warnings
                )
            can_copy = twin or store or not formats.is_conversion(source, target)
            unit.outcome = outcome if outcome.stacks or not can_copy else None
        except Exception as error:  # It is to fail this unit alone.
            unit.error = error.with_traceback(None)

    def denoise(self, units: list[Unit]) -> None:
        """A video file is denoised while it is written."""
        self.batcher.denoise([unit.outcome for unit in units if unit.outcome is not None])
        for unit in units:
            if unit.is_video and unit.results is None and unit.error is None:
                self.publisher.attempt(unit, self._transcode)

    def finish(self, unit: Unit) -> list[FileResult]:
        return self.publisher.finish(unit, self._alone)

    def _outcome(self, picture: Picture, unit: Unit) -> Outcome:
        """Make room for the results of a picture's stacks."""
        output = unit.task.outputs[0]
        scratch = outputs.nearest_folder(output)
        stacks = self.stacks_to_denoise(picture, unit, scratch)
        checkpoint = None
        if self._is_long(stacks):
            origin = {"source": unit.digests[0], "settings": unit.settings}
            with contextlib.suppress(BlockingIOError):
                checkpoint = Checkpoint(output, origin | {"megabytes": self.batcher.megabytes})
                self.cleanup.callback(checkpoint.close)
        where = checkpoint.array if checkpoint else scratch
        kinds = [(stack.values.shape, stack.values.dtype) for stack in stacks]
        for stack, result in zip(stacks, paging.allocate_all(kinds, where), strict=True):
            stack.result = result
        return Outcome(picture, [stack.for_denoising() for stack in stacks], checkpoint)

    def stacks_to_denoise(self, picture: Picture, unit: Unit, scratch: Path) -> list[Stack]:
        """Return the stacks with their final type and axes. Labels get a warning instead."""
        copies_labels = self.publisher.copies_labels
        reasons = [labels.kind_of(picture, s) if copies_labels else None for s in picture.stacks]
        stacks = [s for s, why in zip(picture.stacks, reasons, strict=True) if why is None]
        what = "some pages are left unchanged: they hold" if stacks else "not denoised: it holds"
        for why in [why for why in reasons if why][:1]:
            unit.warnings.append(f"{what} {why} (--labels denoise overrides this)")
        if dtype := self.settings.get("dtype"):
            format = self.publisher.format_of(unit, picture.format)
            floats.convert(picture, stacks, dtype, format, scratch)
        if self.options.follows_files and not self.options.finds_time:
            for stack in stacks:
                self._choose_axes(stack, picture.format)
        return stacks

    def _choose_axes(self, stack: Stack, format: str) -> None:
        """Take together what shows one scene, and give up time if its frames would fill memory."""
        if format == "tiff" and stack.dims == 3 and one_scene.has_unrelated_slices(stack):
            stack.axes = stack.axes.replace("Z", "N")
        if stack.is_video and not self.batcher.holds_frames(stack.for_denoising()):
            stack.axes = stack.axes.replace("T", "N")
        elif not stack.is_video and self.options.channel_axis is None and format not in _OWN_AXES:
            stack.joint_axis = one_scene.joint_axis(stack)

    def _unused_format(self, kind: str) -> list[str]:
        format = self.publisher.format
        return [f"{kind} is not converted to {format}"] * (format is not None)

    def _is_long(self, stacks: list[Stack]) -> bool:
        """Return whether they are denoised in many steps, which a run may resume between."""
        stacks = [stack.for_denoising() for stack in stacks]
        has_several = sum(stack.values.size // math.prod(stack.shape) for stack in stacks) > 1
        is_large = sum(stack.values.nbytes for stack in stacks) > paging.LARGE
        return (is_large and has_several) or any(map(self.batcher.cuts, stacks))

    def _transcode(self, unit: Unit) -> list[FileResult]:
        source, target = unit.file, unit.task.outputs[0]
        assert source is not None
        if dtype := self.settings.get("dtype"):
            raise BadFile(f"a video can't be written as {dtype}; leave out --dtype")

        def write(drafts: list[Path]) -> Record:
            mismatches: list[float | None] = []
            noises: list[NoiseProfile] = []
            denoiser = self.batcher.method.for_video_file(mismatches, noises)
            with drafts[0].open("r+b") as file:
                told = video.transcode(source, file, target, denoiser, self.codec, self.options)
            told.warnings.extend(mismatch_warnings(mismatches) + self._unused_format("video"))
            found = {"noise": [finite(each.summary()) for each in noises]} if noises else {}
            return found | {name: tuple(texts) for name, texts in told._asdict().items() if texts}

        return self.publisher.put(unit, "done", write)
