"""The options that several commands share."""

import logging
import os
from argparse import ArgumentParser

from ..core.choices import QUALITIES
from ..files.catalogue import in_words
from ..files.job import LABELS
from ..files.picture import MAX_PIXELS
from ..noise.models import NAMED

DEFAULTS = {"quality": "balanced", "noise": "auto"}


def add_arguments(parser: ArgumentParser) -> None:
    """`--quality` and `--noise` are None unless they are given, since a fit may settle them."""
    add = parser.add_argument
    add("inputs", nargs="+", metavar="INPUT", help=f"{in_words()} files, or folders")
    add("--quality", choices=QUALITIES, help="default: balanced")
    add(
        "--sigma",
        type=float,
        help="white noise of this level, in the file's units (0-255 for 8 bits)",
    )
    add("--noise", choices=list(NAMED), help="default: auto")
    add(
        "--spatial-dims",
        type=int,
        choices=(2, 3),
        help="take stacks as separate pictures, or as volumes; by default as each file declares",
    )
    add(
        "--channel-axis",
        type=int,
        metavar="N",
        help="take the images along this axis of arrays, stacks and NIfTI together",
    )
    add("--device", help="cpu, cuda, cuda:N or mps; by default cuda if there is one")
    add(
        "--exclude",
        action="append",
        default=[],
        metavar="PATTERN",
        help="leave out files or folders like this, such as masks or '*_gt.png'; repeatable",
    )
    add(
        "--labels",
        choices=LABELS,
        default="copy",
        help="denoise takes label masks and tables for pictures too (default: %(default)s)",
    )
    add_for_reading(parser)


def add_for_reading(parser: ArgumentParser) -> None:
    """Add the options that a review needs too."""
    add = parser.add_argument
    add(
        "--dataset",
        action="append",
        default=[],
        dest="datasets",
        metavar="NAME",
        help="an array to denoise in HDF5 files and Zarr groups, or a pattern; repeatable",
    )
    add(
        "--axes",
        metavar="LETTERS",
        help="name the axes of arrays and stacks, as in TZCYX; N counts independent images",
    )
    add(
        "--max-pixels",
        type=int,
        default=MAX_PIXELS,
        metavar="N",
        help="refuse larger pictures and planes (default: %(default)s)",
    )
    add("-q", "--quiet", action="store_true", help="print only failures and warnings")


def silence_codecs() -> None:
    """They log harmless quirks without naming the file. Real faults raise."""
    for codec in ("imagecodecs", "tifffile"):
        logging.getLogger(codec).setLevel(logging.CRITICAL)
    os.environ.setdefault("SVT_LOG", "0")
