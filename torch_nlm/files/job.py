"""The job: read, denoise and write, each overlapping the others."""

import contextlib
import os
import sys
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from tqdm import tqdm

from ..core import checks
from ..modules.denoise import Denoise
from ..noise.models import NoiseModel, model_of
from . import formats, ranks
from .batches import Batcher, Outcome, is_out_of_memory
from .discover import Listing, Task, discover
from .picture import BadFile, ReadOptions
from .results import FileResult, write_report
from .store import Journal, digest, write_atomically

PathLike = str | os.PathLike[str]

MAX_PIXELS = 250_000_000
_IO_THREADS = min(8, os.cpu_count() or 1)


def denoise_files(
    inputs: PathLike | Iterable[PathLike],
    output: PathLike,
    *,
    quality: str = "balanced",
    sigma: float | None = None,
    noise: str | NoiseModel = "auto",
    spatial_dims: int | None = None,
    format: str | None = None,
    device: str | torch.device | None = None,
    batch_size: int = 16,
    max_pixels: int = MAX_PIXELS,
    overwrite: bool = False,
    report: PathLike | None = None,
    progress: bool = False,
) -> list[FileResult]:
    """Denoise files and folder trees into `output`, resuming any earlier run with these settings.

    Under torchrun the files are shared between the ranks, and every rank returns all results.

    Args:
        inputs: PNG, JPEG, TIFF, WebP, .npy and NIfTI files, or folders of them.
        output: A folder that mirrors the inputs; or, for one input file, a file name.
        quality, noise: As for `denoise`.
        sigma: The level of white noise, in each file's own units: 0 to 255 for 8 bits.
        spatial_dims: 3 reads multi-page TIFFs and arrays as volumes. NIfTI is 3 unless told 2.
        format: Convert to ``"png"``, ``"jpeg"``, ``"tiff"``, ``"webp"`` or ``"npy"``.
        device: By default a GPU if there is one.
        batch_size: The most images denoised at once.
        max_pixels: A file that declares more is refused before it is decoded.
        overwrite: Allow an input to be replaced by its own output.
        report: Where to write a JSON Lines report. Estimating the error takes extra time.
        progress: Show a progress bar, and name each failure as it happens.

    Returns:
        A result for each file, in order. A bad file doesn't raise; its status is ``"failed"``.
    """
    Denoise(quality, noise=noise, spatial_dims=2 if spatial_dims is None else spatial_dims)
    checks.choice("format", format, (None, *formats.FORMATS))
    sigma = None if sigma is None else checks.number("sigma", sigma)
    options = ReadOptions(checks.integer("max_pixels", max_pixels), spatial_dims)
    paths = [Path(p) for p in ([inputs] if isinstance(inputs, (str, os.PathLike)) else inputs)]
    settings = {
        "quality": quality,
        "sigma": sigma,
        "noise": model_of(noise).settings(),
        "spatial_dims": spatial_dims,
    }
    with ranks.joined() as group:
        batcher = Batcher(
            quality,
            noise,
            sigma,
            group.device(device),
            checks.integer("batch_size", batch_size),
            report is not None,
        )
        listing = discover(
            paths, Path(output), os.fspath(output).endswith(("/", os.sep)), format, overwrite
        )
        _check_report(report, listing)
        journal = Journal(listing.folder, group.rank, settings)
        # This also keeps any rank from writing until all have looked.
        if len(set(group.share(digest(repr(listing.tasks).encode())))) > 1:
            raise ValueError("the ranks see different input files; give all the same paths")
        if progress and listing.ignored and group.rank == 0:
            print(f"skipping {listing.ignored} files of other kinds", file=sys.stderr)
        mine = listing.tasks[group.rank :: group.size]
        with tqdm(total=len(mine), unit="file", disable=not progress or group.rank > 0) as bar:
            done = []
            for result in _Pipeline(batcher, options, journal, group.rank).run(mine):
                done.append(result)
                bar.update()
                if progress and result.error:
                    bar.write(f"{result.input}: {result.error}", file=sys.stderr)
        shares = group.share(done)
        results = [shares[i % group.size][i // group.size] for i in range(len(listing.tasks))]
        if group.rank == 0:
            journal.compact()
            if report is not None:
                write_report(Path(report), results)
        group.share(None)  # torchrun ends every rank once one exits with a failure
    return results


def _check_report(report: PathLike | None, listing: Listing) -> None:
    if report is None:
        return
    path = Path(report).resolve()
    if path.is_dir() or any(path == file.resolve() for task in listing.tasks for file in task):
        raise ValueError(f"report must be a file of its own, got {report}")


@dataclass
class _Item:
    """A file on its way through."""

    task: Task
    source_digest: str = ""
    earlier: dict[str, Any] | None = None
    outcome: Outcome | None = None
    error: Exception | None = None


@dataclass
class _Pipeline:
    batcher: Batcher
    options: ReadOptions
    journal: Journal
    rank: int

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
                writing = [pool.submit(self._write, item) for item in items]
            yield from (future.result() for future in writing)

    def _chunks(self, tasks: list[Task]) -> Iterator[list[Task]]:
        """They don't depend on what is done already. A resumed run thus forms the same batches,
        and its outputs equal an unbroken run's to the last bit."""
        most = 2**21 if self.batcher.device.type == "cpu" else 2**26
        chunk, total = [], 0
        for task in tasks:
            chunk.append(task)
            with contextlib.suppress(OSError):
                total += task.source.stat().st_size
            if len(chunk) >= self.batcher.size or total >= most:
                yield chunk
                chunk, total = [], 0
        if chunk:
            yield chunk

    def _read(self, tasks: list[Task], pool: ThreadPoolExecutor) -> list[_Item]:
        items, contents = [_Item(task) for task in tasks], []
        for item in items:
            try:
                if item.task.source.exists() and not item.task.source.is_file():
                    raise BadFile("it is not a regular file, or a folder that can be listed")
                content = item.task.source.read_bytes()
                item.source_digest, item.earlier = (
                    digest(content),
                    self.journal.finished(content, item.task.target),
                )
                contents.append((item, content))
            except (OSError, BadFile, MemoryError) as error:
                item.error = error
        if any(item.earlier is None for item, _ in contents):
            list(pool.map(lambda pair: self._decode(*pair), contents))
        return items

    def _decode(self, item: _Item, content: bytes) -> None:
        try:
            item.outcome = Outcome(formats.decode(item.task.source, content, self.options))
        except (BadFile, MemoryError) as error:
            item.error = error

    def _write(self, item: _Item) -> FileResult:
        source, target = item.task
        names = str(source), str(target)
        if item.earlier is not None:
            return FileResult(*names, "resumed", self.rank, **item.earlier)
        error = item.error if item.outcome is None else item.outcome.error
        if item.outcome is not None and error is None:
            try:
                content, details = (
                    formats.encode(item.outcome.picture, source, target),
                    item.outcome.details(),
                )
                self.journal.note(item.source_digest, target, content, details)
                write_atomically(target, content)
                return FileResult(*names, "done", self.rank, **details)
            except OSError as fault:
                error = BadFile(f"writing {target} failed: {fault.strerror or fault}")
            except Exception as fault:  # each codec has errors of its own
                error = fault
        assert error is not None
        return FileResult(*names, "failed", self.rank, _cause(error))


def _cause(error: Exception) -> str:
    if is_out_of_memory(error):
        return "out of memory"
    return (
        (error.strerror if isinstance(error, OSError) else None)
        or str(error)
        or type(error).__name__
    )
