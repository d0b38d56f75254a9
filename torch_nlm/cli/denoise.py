"""The ``torch-nlm denoise`` command."""

import os
import shlex
import sys
import warnings
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections import Counter
from pathlib import Path
from typing import get_args

from ..core import checks
from ..core.choices import OutlierChoice
from ..core.text import printable
from ..files import FileResult, catalogue, denoise_files, fit_file, floats, rehearsal
from ..files.job import FileWarning
from ..files.outputs import BACKUP_FOLDER, real
from ..files.results import ReportError, remarks
from ..files.video.arguments import LOSSLESS
from ..modules.denoise import Denoise
from ..version import __version__
from . import methods, options


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("-o", "--output", required=True, help="a folder, or a file name for one input")
    options.add_arguments(parser)
    add("--fitted", type=Path, metavar="FILE", help="apply what torch-nlm fit wrote")
    add(
        "--format",
        choices=catalogue.names("picture"),
        help="convert; by default each file keeps its format",
    )
    add("--dtype", choices=floats.TYPES, help="write floats, for TIFF, .npy, NIfTI and MRC")
    add(
        "--outliers",
        choices=get_args(OutlierChoice),
        default="remove",
        help="what to do with hot pixels and other impulses; default: %(default)s",
    )
    add(
        "--working-memory",
        type=float,
        metavar="MB",
        help="about how much memory a volume or a cube may take; larger ones are cut into tiles",
    )
    add("--batch-size", type=int, default=16, metavar="N", help="default: %(default)s")
    add(
        "--dry-run",
        action="store_true",
        help="say what would become of each file, and write nothing",
    )
    add("--copy-rest", action="store_true", help="copy every file that isn't denoised")
    add("--overwrite", action="store_true", help="allow inputs to be replaced, and keep no backups")
    add(
        "--report", metavar="FILE", help="write JSON Lines: noise, estimated PSNR and time per file"
    )
    add = parser.add_argument_group("video").add_argument
    add("--video", action="store_true", help="take stacks along time, even if they declare none")
    add("--frames", action="store_true", help="take each folder's pictures as one video")
    add("--codec", help=f"{LOSSLESS}, or one of FFmpeg's encoders; by default each file's own")
    add(
        "--codec-option",
        action="append",
        default=[],
        type=_key_and_value,
        dest="codec_options",
        metavar="KEY=VALUE",
        help="for the encoder, such as crf=18; repeatable",
    )
    methods.add_arguments(parser)


def _key_and_value(text: str) -> tuple[str, str]:
    key, sign, value = text.partition("=")
    if not (key and sign):
        raise ArgumentTypeError(f"expected KEY=VALUE, got {text!r}")
    return key, value


def run(arguments: Namespace) -> int:
    options.silence_codecs()
    others = ("run", "quiet", "fitted")
    given = {key: value for key, value in vars(arguments).items() if key not in others}
    given |= {name: given[name] or default for name, default in options.DEFAULTS.items()}
    given["codec_options"] = dict(arguments.codec_options)
    settings = {name: given.pop(name) for name in methods.OPTIONS}
    if arguments.method is None and (strength := settings.pop("strength")) is not None:
        given["strength"] = strength
    denoiser = methods.denoiser(given.pop("method"), settings, arguments.spatial_dims)
    if arguments.fitted is not None:
        denoiser = _fitted(arguments)
        denoiser.strength = checks.number("strength", given.pop("strength", 1.0))
        denoiser.outliers = given.pop("outliers")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FileWarning)
        try:
            results = denoise_files(**given, denoiser=denoiser, progress=not arguments.quiet)
        except ReportError as error:
            _tell(error.results, arguments)
            raise
    _tell(results, arguments)
    return int(any(result.status == "failed" for result in results))


def _tell(results: list[FileResult], arguments: Namespace) -> None:
    if os.environ.get("RANK", "0") != "0":
        return
    if arguments.dry_run:
        print(*map(printable, rehearsal.in_words(results)), sep="\n")
    elif arguments.quiet:
        sys.stderr.writelines(f"{remark}\n" for result in results for remark in remarks(result))
    else:
        print(_summary(results))
        if count := sum(result.deserves_a_look for result in results):
            print(printable(_advice(count, results, arguments)))


def _advice(count: int, results: list[FileResult], arguments: Namespace) -> str:
    start = f"{count} deserve{'s' * (count == 1)} a look, since the noise is in doubt"
    if all(real(Path(result.input)) == real(Path(result.output)) for result in results):
        return start
    paths = [f"./{p}" if p.startswith("-") else p for p in (*arguments.inputs, arguments.output)]
    datasets = [f"--dataset={name}" for name in arguments.datasets]
    return f"{start}: {shlex.join(['torch-nlm', 'review', *paths, *datasets, '-o', 'review.html'])}"


def _fitted(arguments: Namespace) -> Denoise:
    for name in ("sigma", "noise", "method"):
        if getattr(arguments, name) is not None:
            raise ValueError(
                f"--{name} can't go with --fitted, which holds the noise and the method"
            )
    module = fit_file.load(arguments.fitted)
    for name in ("quality", "spatial_dims"):
        asked, held = getattr(arguments, name), getattr(module, name)
        if asked not in (None, held):
            flag = name.replace("_", "-")
            raise ValueError(f"{arguments.fitted} was fitted for --{flag} {held}, got {asked}")
    return module


def _summary(results: list[FileResult]) -> str:
    counts, skipped = Counter(result.status for result in results), results[0].skipped or {}
    parts = [
        f"{counts['done']} denoised, {counts['resumed']} already done, {counts['failed']} failed"
    ]
    if counts["copied"]:
        parts.append(f"{counts['copied']} copied unchanged")
    if older := sum(r.status == "resumed" and r.library_version != __version__ for r in results):
        parts.append(f"{older} made by another version of torch-nlm")
    if warned := sum(bool(result.warnings) for result in results):
        parts.append(f"{warned} with warnings")
    if moved := sum(bool(result.backup) for result in results):
        parts.append(f"{moved} moved to {BACKUP_FOLDER}")
    if skipped:
        parts.append(f"skipped {', '.join(f'{count} {kind}' for kind, count in skipped.items())}")
    return printable("; ".join(parts))
