"""Denoise files and folder trees."""

import logging
import os
import sys
from argparse import ArgumentParser, Namespace
from collections import Counter

from ..auto.levels import QUALITIES
from ..files import denoise_files
from ..files.formats import FORMATS
from ..files.job import MAX_PIXELS
from ..noise.models import NAMED


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("inputs", nargs="+", metavar="INPUT", help="PNG, JPEG, TIFF, WebP, .npy, NIfTI, or folders")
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
        help="refuse larger files (default: %(default)s)",
    )
    add("--overwrite", action="store_true", help="allow an input to be replaced by its output")
    add(
        "--report", metavar="FILE", help="write JSON Lines: noise, estimated PSNR and time per file"
    )
    add("-q", "--quiet", action="store_true", help="print only failures")


def run(arguments: Namespace) -> int:
    # The codecs log harmless quirks without naming the file. Real faults raise.
    for codec in ("imagecodecs", "tifffile"):
        logging.getLogger(codec).setLevel(logging.CRITICAL)
    options = {
        name: value for name, value in vars(arguments).items() if name not in ("run", "quiet")
    }
    results = denoise_files(**options, progress=not arguments.quiet)
    counts = Counter(result.status for result in results)
    if os.environ.get("RANK", "0") == "0":
        if arguments.quiet:
            for result in results:
                if result.error:
                    print(f"{result.input}: {result.error}", file=sys.stderr)
        else:
            print(
                f"{counts['done']} denoised, {counts['resumed']} already done, "
                f"{counts['failed']} failed"
            )
    return int(counts["failed"] > 0)
