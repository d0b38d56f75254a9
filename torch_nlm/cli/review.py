"""The ``torch-nlm review`` command."""

import sys
from argparse import ArgumentParser, Namespace
from pathlib import Path

from tqdm import tqdm

from ..core.text import printable
from ..files import outputs
from ..files.journal import Journal
from ..files.picture import ReadOptions
from ..review import entries, page, pairs
from . import options


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("inputs", nargs="+", type=Path, metavar="INPUT", help="the job's inputs")
    add("results", type=Path, metavar="OUTPUT", help="the job's output")
    add("-o", "--output", type=Path, default=Path("review.html"), help="default: %(default)s")
    options.add_for_reading(parser)


def run(arguments: Namespace) -> int:
    options.silence_codecs()
    target, results = arguments.output, arguments.results
    if target.suffix.lower() not in (".html", ".htm") or target.is_dir():
        raise ValueError(f"the page must be a file that ends in .html, got {target}")
    outputs.check_writable([target])
    reading = ReadOptions.checked(
        arguments.max_pixels, None, None, arguments.datasets, arguments.axes
    )
    found, missing = pairs.find(arguments.inputs, results)
    if not found:
        raise ValueError(
            f"{results} holds no output of these inputs; name them as the job did. "
            "Files that were replaced in place have nothing to be compared with"
        )
    journal = Journal(results if pairs.is_folder(results) else None)
    ranked = entries.ranked(tqdm(found, unit="file", disable=arguments.quiet), reading, journal)
    content = page.html(f"Review of {results}", ranked, missing).encode()
    if moved := outputs.write_over_own(target, content, _is_review):
        print(printable(f"{target}: the file that was there is now {moved}"), file=sys.stderr)
    if not arguments.quiet:
        print(printable(f"{page.summary(ranked, missing)}; wrote {target}"))
    return 0


def _is_review(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(len(page.START)) == page.START.encode()
