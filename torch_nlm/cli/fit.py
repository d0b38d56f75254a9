"""The ``torch-nlm fit`` command."""

import sys
from argparse import ArgumentParser, Namespace
from pathlib import Path

from ..core.text import printable
from ..files.fit_job import fit_files
from . import options


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("-o", "--output", required=True, type=Path, metavar="FILE")
    options.add_arguments(parser)
    parser.set_defaults(**options.DEFAULTS)


def run(arguments: Namespace) -> int:
    options.silence_codecs()
    given = {key: value for key, value in vars(arguments).items() if key not in ("run", "quiet")}
    result = fit_files(**given, progress=not arguments.quiet)
    if result is None:
        return 0
    sys.stderr.writelines(f"{printable(failure)}\n" for failure in result.failures)
    if result.backup:
        moved = f"{arguments.output}: the file that was there is now {result.backup}"
        print(printable(moved), file=sys.stderr)
    if not arguments.quiet:
        counts = f"{result.passed_over} hold no pictures, {len(result.failures)} failed"
        print(printable(f"fitted on {result.used} files; {counts}; wrote {arguments.output}"))
    return int(bool(result.failures))
