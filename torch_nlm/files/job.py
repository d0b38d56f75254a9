"""The job: find the files, share them between the ranks, and gather the results."""

import contextlib
import itertools
import os
import sys
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Literal

import torch
from torch import nn
from tqdm import tqdm

from ..core import checks
from ..core.choices import OutlierChoice, Quality
from ..core.text import printable
from ..modules.modelled import Noise
from ..modules.tiles import checked_memory
from . import catalogue, floats, frame_folders, outputs, ranks, rehearsal, units
from .batches import Batcher
from .discover import FileSelection, Listing, Task, discover
from .journal import Journal, digest
from .method import Method
from .outputs import real
from .picture import MAX_PIXELS, ReadOptions
from .pipeline import Pipeline
from .publishing import Publisher
from .results import FileResult, remarks, with_skipped, write_report
from .video import check as check_codec
from .video.arguments import Codec

PathLike = str | os.PathLike[str]

LABELS = ("copy", "denoise")


class FileWarning(UserWarning):
    """Something about a file that a caller who reads no results should still be told."""


def denoise_files(
    inputs: PathLike | Iterable[PathLike],
    output: PathLike,
    *,
    quality: Quality = "balanced",
    sigma: float | None = None,
    noise: Noise = "auto",
    spatial_dims: int | None = None,
    format: str | None = None,
    device: str | torch.device | None = None,
    batch_size: int = 16,
    max_pixels: int = MAX_PIXELS,
    overwrite: bool = False,
    report: PathLike | None = None,
    progress: bool = False,
    denoiser: nn.Module | None = None,
    exclude: str | Iterable[str] = (),
    copy_rest: bool = False,
    labels: Literal["copy", "denoise"] = "copy",
    strength: float = 1.0,
    video: bool = False,
    frames: bool = False,
    codec: str | None = None,
    codec_options: Mapping[str, object] | None = None,
    channel_axis: int | None = None,
    datasets: str | Iterable[str] = (),
    working_memory: float | None = None,
    outliers: OutlierChoice = "remove",
    dtype: Literal["float32", "float64"] | None = None,
    axes: str | None = None,
    dry_run: bool = False,
) -> list[FileResult]:
    """Denoise files and folder trees into `output`, resuming any earlier run with these settings.

    Under torchrun the files are shared between the ranks, and every rank returns all results.

    Args:
        inputs: PNG, JPEG, TIFF, WebP, AVIF, HEIC, OpenEXR, BMP, PNM, .npy, NIfTI, video, HDF5, MRC
            and DICOM files and Zarr stores, or folders of them.
        output: A folder that mirrors the inputs; or, for one input file, a file name.
        quality, noise, strength, outliers: As for `denoise`.
        sigma: The level of white noise, in each file's own units: 0 to 255 for 8 bits.
        spatial_dims: By default each file is taken as it declares: with its depth and its time.
            2 takes each picture of a stack alone, and 3 takes each stack as volumes.
        format: Convert to ``"png"``, ``"jpeg"``, ``"tiff"``, ``"webp"``, ``"avif"``, ``"heic"``,
            ``"exr"``, ``"bmp"``, ``"pnm"`` or ``"npy"``.
        device: By default a GPU if there is one.
        batch_size: The most images denoised at once.
        max_pixels: A picture, or a plane of a stack, that declares more is refused before it is
            read. Below the default, it counts all planes together.
        overwrite: Allow an input to be replaced by its own output, and replace other files that
            are in the way without keeping a backup.
        report: Where to write a JSON Lines report. Estimating the error takes extra time.
        progress: Show a progress bar, and each failure and warning as it happens.
        denoiser: A module to run in place of `quality`. Its `h` is in each file's own units. It
            runs under `WithNoise` if `noise` names a model, or if it isn't one of this library's.
        exclude: Patterns such as ``"masks"`` or ``"*_gt.png"``, for the names or relative paths of
            files and folders that are not to be denoised.
        copy_rest: Copy every file that isn't denoised, so that the output is a whole dataset.
        labels: ``"copy"`` leaves label masks and tables unchanged; ``"denoise"`` doesn't.
        video: Denoise each stack along its time, or along its pages if it declares none.
        frames: Take the pictures of each folder, in the order of their numbers, as a video.
        codec: For video files: ``"lossless"``, or the name of one of FFmpeg's encoders. By default
            each file's own, at a high quality.
        codec_options: For that encoder, such as ``{"crf": 18}``.
        channel_axis: The axis of arrays, TIFF stacks and NIfTI series whose images show one scene,
            as bands do, and are to be denoised together.
        datasets: The arrays to denoise in HDF5 files and Zarr groups: names, or patterns for them.
        working_memory: About how many megabytes to denoise a volume in, besides the program's own.
        dtype: Write floats in each file's own units, for TIFF, .npy, NIfTI and MRC.
        axes: Letters for the axes of every array and stack, as for `denoise`, in place of what the
            files declare. They are in the order that NumPy, tifffile or nibabel give for a file.
        dry_run: Read the files, but write nothing. Each result then says what would become of its
            file, and the `warnings` of one that is copied or skipped say why.

    Returns:
        A result for each file, in order. A bad file doesn't raise; its status is ``"failed"``.
    """
    method = Method(quality, noise, sigma, spatial_dims, denoiser, strength, outliers)
    checks.choice("dtype", dtype, (None, *floats.TYPES))
    checks.choice("format", format, (None, *catalogue.names("picture")))
    checks.choice("labels", labels, LABELS)
    checked_memory(working_memory)
    if axes is not None and (video or (spatial_dims and denoiser is None)):
        raise ValueError("axes says how to take a stack, so leave out --video and --spatial-dims")
    options = ReadOptions.checked(
        max_pixels, method.spatial_dims, channel_axis, _several(datasets), axes
    )
    if options.axes and method.spatial_dims == 2 and "Z" in options.axes:
        raise ValueError(f"the denoiser is for pictures, but axes {axes!r} has a depth")
    options = options._replace(finds_time=video)
    encoder = Codec(codec, {key: str(value) for key, value in (codec_options or {}).items()})
    check_codec(encoder)
    if (video or frames) and method.spatial_dims == 3:
        raise ValueError("video is denoised as pictures through time; leave out --spatial-dims 3")
    # Only those that were given, so that jobs from before there were any still resume.
    added = {
        "labels": labels != "copy" and labels,
        "video": video,
        "frames": frames,
        "dtype": dtype,
        "axes": options.axes,
        "codec": codec,
        "codec_options": encoder.options,
    }
    settings = method.settings | {name: value for name, value in added.items() if value}
    settings |= {} if channel_axis is None else {"channel_axis": channel_axis}
    paths = [Path(p) for p in ([inputs] if isinstance(inputs, (str, os.PathLike)) else inputs)]
    report_path = None if report is None else Path(report)
    selection = FileSelection(format, _several(exclude), copy_rest, report_path)
    is_folder = os.fspath(output).endswith(("/", os.sep))
    with ranks.joined() as group, contextlib.ExitStack() as locks:
        size = checks.integer("batch_size", batch_size)
        batcher = Batcher(
            method,
            group.device(device),
            size,
            analyse=report is not None,
            megabytes=working_memory,
            shows_progress=progress and group.rank == 0,
        )
        method.to(batcher.device)
        listing = discover(paths, Path(output), is_folder, selection, overwrite)
        if not dry_run:
            _check_outputs(listing, selection.report)
        runs = units.grouped(listing.tasks)
        runs = frame_folders.joined(runs) if frames else runs
        # This also keeps any rank from writing until all have looked.
        if len(set(group.fraction(digest([repr(listing.tasks).encode(errors="replace")])))) > 1:
            raise ValueError("the ranks see different input files; give all the same paths")
        if len(set(group.fraction(repr(settings)))) > 1:
            raise ValueError("the ranks have different settings or fits; give all the same")
        if group.rank == 0 and listing.folder is not None and not dry_run:
            _claim(listing.folder, listing.tasks, locks, progress)
        group.fraction(None)
        journal = Journal(listing.folder, group.rank)
        publisher = Publisher(journal, format, labels == "copy", copy_rest, overwrite)
        pipeline = Pipeline(batcher, publisher, options, settings, encoder, locks)
        if dry_run:
            return rehearsal.results(pipeline, runs, listing, as_frames=frames)
        mine = runs[group.rank :: group.size]
        done = frame_folders.denoise(pipeline, mine) if frames else pipeline.run(mine)
        by_task = _gathered(done, list(itertools.chain(*mine)), group, progress)
        results = with_skipped([by_task[task] for task in listing.tasks], listing.skipped_by_kind())
        try:
            if group.rank == 0:
                journal.compact()
                if report and (moved := write_report(Path(report), results, overwrite=overwrite)):
                    print(moved, file=sys.stderr)
                if not progress:
                    _warn(results)
        finally:
            group.fraction(None)  # torchrun ends every rank once one exits with a failure
    return results


def _several(patterns: str | Iterable[str]) -> tuple[str, ...]:
    return (patterns,) if isinstance(patterns, str) else tuple(patterns)


def _check_outputs(listing: Listing, report: Path | None) -> None:
    written = [path for task in listing.tasks for path in task.outputs]
    if report is not None:
        taken = {real(path) for path in (*written, *(task.source for task in listing.tasks))}
        taken |= {parent for path in written for parent in real(path).parents}
        if real(report) in taken or (report.exists() and not report.is_file()):
            raise ValueError(f"report must be a file of its own, got {report}")
        written.append(report)
    outputs.check_writable(written)


def _warn(results: list[FileResult]) -> None:
    if told := [remark for result in results if not result.error for remark in remarks(result)]:
        more = f" (and {len(told) - 1} more, which are in the results)" * (len(told) > 1)
        warnings.warn(FileWarning(told[0] + more), stacklevel=3)


def _claim(folder: Path, tasks: list[Task], locks: contextlib.ExitStack, progress: bool) -> None:
    def say_why() -> None:
        if progress:
            print(printable(f"waiting for another run that writes to {folder}"), file=sys.stderr)

    if locks.enter_context(outputs.locked(folder, say_why)):
        outputs.remove_partials({folder, *(task.outputs[0].parent for task in tasks)})


def _gathered(
    results: Iterable[FileResult], mine: list[Task], group: ranks.Ranks, progress: bool
) -> dict[Task, FileResult]:
    """Of all ranks, from this one's as they come."""
    done = {}
    with tqdm(total=len(mine), unit="file", disable=not progress or group.rank > 0) as bar:
        for task, result in zip(mine, results, strict=True):
            done[task] = result
            bar.update()
            for remark in remarks(result) if progress else ():
                bar.write(remark, file=sys.stderr)
    return {task: result for fraction in group.fraction(done) for task, result in fraction.items()}
