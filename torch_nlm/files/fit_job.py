"""Fitting one `Denoise` on files and folder trees."""

import contextlib
import os
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import torch
from tqdm import tqdm

from ..core import checks
from ..core.choices import Quality
from ..modules import sliceable
from ..modules.denoise import Denoise
from ..modules.modelled import Noise
from ..pipeline.pool import Pool
from . import fit_file, labels, outputs, ranks, stores, units, video
from .discover import FileSelection, Task, sources
from .outputs import real
from .picture import BadFile, NotAPicture, ReadOptions
from .results import cause_of
from .stack import Images, Stack


@dataclass
class FitResult:
    """How many files went into the fit, how many hold no pictures, and why others failed."""

    used: int = 0
    passed_over: int = 0
    failures: list[str] = field(default_factory=list)
    backup: Path | None = None


def fit_files(
    inputs: Sequence[str | os.PathLike[str]],
    output: Path,
    *,
    quality: Quality,
    sigma: float | None,
    noise: Noise,
    spatial_dims: int | None,
    device: str | None,
    max_pixels: int,
    exclude: Sequence[str],
    labels: str,
    channel_axis: int | None,
    datasets: Sequence[str],
    axes: str | None,
    progress: bool,
) -> FitResult | None:
    """With the arguments of `denoise_files`. Under torchrun rank 0 does it all, and the others wait
    for it and return None."""
    sigma = None if sigma is None else checks.number("sigma", sigma)
    options = ReadOptions.checked(max_pixels, spatial_dims, channel_axis, datasets, axes)
    options = options._replace(scratch=outputs.nearest_folder(output))
    selection = FileSelection(None, tuple(exclude), False, None)
    tasks = sources([Path(path) for path in inputs], selection)
    _check_output(output, [task.source for task in tasks])
    runs = units.grouped(tasks)
    with ranks.joined() as group:
        try:
            if group.rank > 0:
                return None
            where: torch.device = group.device(device)
            pool, result = _pooled(runs, options, skips_labels=labels == "copy", progress=progress)
            module = Denoise(quality, noise=noise, spatial_dims=pool.dims).to(where)
            result.backup = fit_file.save(module._fit_pool(pool, sigma), output)
            return result
        finally:
            group.fraction(None)


def _check_output(output: Path, paths: list[Path]) -> None:
    if output.exists() and not output.is_file():
        raise ValueError(f"the output must be a file, such as fit.pt, but {output} is not one")
    if real(output) in {real(path) for path in paths}:
        raise ValueError(f"the fit would overwrite the input {output}")
    outputs.check_writable([output])


def _pooled(
    runs: list[list[Task]], options: ReadOptions, *, skips_labels: bool, progress: bool
) -> tuple[Pool, FitResult]:
    pool, result = None, FitResult()
    waiting = deque(runs)
    with tqdm(total=sum(map(len, runs)), unit="file", disable=not progress) as bar:
        while waiting:
            run, has_pictures = waiting.popleft(), False
            try:
                for stack in _pictures_in(run, options, skips_labels):
                    pool, has_pictures = pool or Pool(options.spatial_dims or stack.dims), True
                    _offer(pool, stack, options.spatial_dims, run[0].source)
                errors: dict[Path, Exception] = {}
                result.used += len(run) * has_pictures
                result.passed_over += len(run) * (not has_pictures)
            except stores.BadMembers as bad:
                errors = bad.errors
                waiting.extendleft(filter(None, [[t for t in run if t.source not in errors]]))
            except (BadFile, MemoryError, OSError) as error:
                errors = {task.source: error for task in run}
            result.failures += [f"{path}: {cause_of(error)}" for path, error in errors.items()]
            bar.update(len(errors or run))
    if pool is None:
        raise ValueError("; ".join(["no input holds a picture to fit on", *result.failures[:1]]))
    return pool, result


def _offer(pool: Pool, stack: Stack, spatial_dims: int | None, path: Path) -> None:
    try:
        if spatial_dims is None and stack.dims != pool.dims:
            raise ValueError(
                "samples must be all pictures or all volumes, or --spatial-dims be given"
            )
        images = Images(stack, list(stack.indices()), pool.dims)
        sliceable.offer(pool, images, None, sliceable.Axes.of(images, 1, pool.dims))
    except ValueError as error:
        raise ValueError(f"{path}: {error}; fit each kind apart, with --exclude") from None


def _pictures_in(run: list[Task], options: ReadOptions, skips_labels: bool) -> Iterator[Stack]:
    try:
        with contextlib.closing(units.Unit(run, {})) as unit:
            unit.open()
            if unit.file is not None and unit.is_video:
                yield from video.sample_pictures(unit.file, options)
                return
            picture = unit.read(options)
    except NotAPicture:
        return
    if any(stack.values.dtype.kind == "c" for stack in picture.stacks):
        raise BadFile("a fit takes no complex data")
    for stack in picture.stacks:
        if not (skips_labels and labels.kind_of(picture, stack)):
            yield stack.for_denoising()
