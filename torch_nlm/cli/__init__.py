"""The ``torch-nlm`` command. It exits with 1 if a file or a check failed, and 2 on wrong usage."""

import argparse
import importlib
import sys
from collections.abc import Sequence

from ..core.text import printable
from ..version import __version__

# Each is a module of this package. Only the chosen one is imported, so that `info` and `demo` work
# where the libraries for file formats are missing.
COMMANDS = {
    "denoise": "Denoise files and folder trees.",
    "fit": "Measure a dataset's noise once, for denoise --fitted.",
    "review": "Write a page that shows a finished job's results, with the most suspect first.",
    "demo": "Denoise a sample photograph and save a before-and-after picture.",
    "info": "Show which backends can run here, and why any can't.",
}


def parser_for(chosen: str | None) -> argparse.ArgumentParser:
    """Return a parser that lists every command, and knows the arguments of the chosen one."""
    parser = argparse.ArgumentParser(prog="torch-nlm", description="Non-local means denoising.")
    parser.add_argument("--version", action="version", version=f"torch-nlm {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, summary in COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary)
        if name == chosen:
            module = importlib.import_module(f".{name}", __name__)
            module.add_arguments(command)
            command.set_defaults(run=module.run)
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    words = sys.argv[1:] if arguments is None else arguments
    try:
        parser = parser_for(next((word for word in words if word in COMMANDS), None))
    except ModuleNotFoundError as error:
        print(f"torch-nlm: error: this command needs the package {error.name}", file=sys.stderr)
        return 1
    parsed = parser.parse_args(words)
    try:
        return int(parsed.run(parsed))
    except (ValueError, OSError) as error:
        print(f"torch-nlm: error: {printable(str(error))}", file=sys.stderr)
        return 2 if isinstance(error, ValueError) else 1
    except KeyboardInterrupt:
        print("torch-nlm: interrupted; the same command resumes", file=sys.stderr)
        return 130
