"""Denoise files and folder trees."""

import logging
import os
import sys
import warnings
from argparse import SUPPRESS, ArgumentParser, Namespace
from collections import Counter

from ..core.choices import QUALITIES
from ..files import FileResult, denoise_files
from ..files.formats import FORMATS, KINDS
from ..files.job import LABELS, FileWarning
from ..files.outputs import BACKUP_FOLDER
from ..files.picture import MAX_PIXELS
from ..files.results import remarks
from ..noise.models import NAMED
from . import methods


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("inputs", nargs="+", metavar="INPUT", help=f"{KINDS} files, or folders")
    add("-o", "--output", required=True, help="a folder, or a file name for one input")
    add("--quality", choices=QUALITIES, default="balanced", help="default: %(default)s")
    add(
        "--sigma",
        type=float,
        help="white noise of this level, in the file's units (0-255 for 8 bits)",
    )
    add("--noise", choices=list(NAMED), default="auto", help="default: %(default)s")
    add(
        "--spatial-dims", type=int, choices=(2, 3), help="3 reads TIFF stacks and arrays as volumes"
    )
    add("--format", choices=list(FORMATS), help="convert; by default each file keeps its format")
    add("--device", help="cpu, cuda or cuda:N; by default a GPU if there is one")
    add("--batch-size", type=int, default=16, metavar="N", help="default: %(default)s")
    add(
        "--max-pixels",
        type=int,
        default=MAX_PIXELS,
        metavar="N",
        help="refuse larger pictures and planes (default: %(default)s)",
    )
    # argparse would no longer know what this abbreviation stands for.
    add("--m", dest="max_pixels", type=int, default=SUPPRESS, help=SUPPRESS)
    add("--overwrite", action="store_true", help="allow inputs to be replaced, and keep no backups")
    add(
        "--report", metavar="FILE", help="write JSON Lines: noise, estimated PSNR and time per file"
    )
    add("-q", "--quiet", action="store_true", help="print only failures and warnings")

    add = parser.add_argument_group("datasets").add_argument
    add(
        "--exclude",
        action="append",
        default=[],
        metavar="PATTERN",
        help="don't denoise files or folders like this, such as masks or '*_gt.png'; repeatable",
    )
    add("--copy-rest", action="store_true", help="copy every file that isn't denoised")
    add(
        "--labels",
        choices=LABELS,
        default="copy",
        help="what to do with label masks and tables (default: %(default)s)",
    )
    methods.add_arguments(parser)


def run(arguments: Namespace) -> int:
    # The codecs log harmless quirks without naming the file. Real faults raise.
    for codec in ("imagecodecs", "tifffile"):
        logging.getLogger(codec).setLevel(logging.CRITICAL)
    options = {key: value for key, value in vars(arguments).items() if key not in ("run", "quiet")}
    settings = {name: options.pop(name) for name in methods.OPTIONS}
    denoiser = methods.denoiser(options.pop("method"), settings, arguments.spatial_dims)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FileWarning)
        results = denoise_files(**options, denoiser=denoiser, progress=not arguments.quiet)
    if os.environ.get("RANK", "0") == "0":
        if arguments.quiet:
            sys.stderr.writelines(f"{remark}\n" for result in results for remark in remarks(result))
        else:
            print(_summary(results))
    return int(any(result.status == "failed" for result in results))


def _summary(results: list[FileResult]) -> str:
    counts, skipped = Counter(result.status for result in results), results[0].skipped or {}
    parts = [
        f"{counts['done']} denoised, {counts['resumed']} already done, {counts['failed']} failed"
    ]
    if counts["copied"]:
        parts.append(f"{counts['copied']} copied unchanged")
    if warned := sum(bool(result.warnings) for result in results):
        parts.append(f"{warned} with warnings")
    if moved := sum(bool(result.backup) for result in results):
        parts.append(f"{moved} moved to {BACKUP_FOLDER}")
    if skipped:
        parts.append(f"skipped {', '.join(f'{count} {kind}' for kind, count in skipped.items())}")
    return "; ".join(parts)
