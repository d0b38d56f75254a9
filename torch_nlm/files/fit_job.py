"""Fitting one `Denoise` on files and folder trees."""

import contextlib
import itertools
import os
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import torch
from tqdm import tqdm

from ..core import checks
from ..core.choices import Quality
from ..modules.denoise import Denoise
from ..modules.modelled import Noise
from . import fit_file, labels, outputs, ranks, units, video
from .discover import FileSelection, Task, sources
from .outputs import real
from .picture import BadFile, BadMembers, NotAPicture, ReadOptions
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
            result = FitResult()
            stacks = _stacks(runs, options, result, labels == "copy", progress)
            if (first := next(stacks, None)) is None:
                reasons = ["no input holds a picture to fit on", *result.failures[:1]]
                raise ValueError("; ".join(reasons))
            dims = spatial_dims or first[1].dims
            module = Denoise(quality, noise=noise, spatial_dims=dims).to(where)
            _fit(module, itertools.chain([first], stacks), sigma, spatial_dims)
            result.backup = fit_file.save(module, output)
            return result
        finally:
            group.fraction(None)


def _check_output(output: Path, paths: list[Path]) -> None:
    if output.exists() and not output.is_file():
        raise ValueError(f"the output must be a file, such as fit.pt, but {output} is not one")
    if real(output) in {real(path) for path in paths}:
        raise ValueError(f"the fit would overwrite the input {output}")
    outputs.check_writable([output])


def _fit(
    module: Denoise, stacks: Iterable[tuple[Path, Stack]], sigma: float | None, dims: int | None
) -> None:
    """`dims` is the user's choice, if there is one. An error names the file that was being read."""
    reading: list[Path] = []

    def samples() -> Iterator[Images]:
        for path, stack in stacks:
            reading.append(path)
            if dims is None and stack.dims != module.spatial_dims:
                raise ValueError(
                    "samples must be all pictures or all volumes, or --spatial-dims be given"
                )
            yield Images(stack, list(stack.indices()), module.spatial_dims)
            reading.pop()

    try:
        module.fit(samples(), sigma, channel_axis=1)
    except (ValueError, BadFile) as error:
        if not reading:
            raise
        raise ValueError(f"{reading[0]}: {error}; fit each kind apart, with --exclude") from None


def _stacks(
    runs: list[list[Task]],
    options: ReadOptions,
    result: FitResult,
    skips_labels: bool,
    progress: bool,
) -> Iterator[tuple[Path, Stack]]:
    """Yield what the files hold, and count in `result` what became of each."""
    waiting = deque(runs)
    with tqdm(total=sum(map(len, runs)), unit="file", disable=not progress) as bar:
        while waiting:
            run, has_pictures = waiting.popleft(), False
            try:
                for stack in _pictures_in(run, options, skips_labels):
                    has_pictures = True
                    yield run[0].source, stack
                errors: dict[Path, Exception] = {}
                result.used += len(run) * has_pictures
                result.passed_over += len(run) * (not has_pictures)
            except BadMembers as bad:
                errors = bad.errors
                waiting.extendleft(filter(None, [[t for t in run if t.source not in errors]]))
            except (BadFile, MemoryError, OSError) as error:
                errors = {task.source: error for task in run}
            result.failures += [f"{path}: {cause_of(error)}" for path, error in errors.items()]
            bar.update(len(errors or run))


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
