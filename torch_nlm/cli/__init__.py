"""The ``torch-nlm`` command. It exits with 1 if a file or a check failed, and 2 on wrong usage."""

import argparse
import sys
from collections.abc import Sequence

from ..version import __version__
from . import demo, denoise, fit, info


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="torch-nlm", description="Non-local means denoising.")
    parser.add_argument("--version", action="version", version=f"torch-nlm {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, module in {"denoise": denoise, "fit": fit, "demo": demo, "info": info}.items():
        command = commands.add_parser(name, help=module.__doc__, description=module.__doc__)
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    parsed = parser.parse_args(arguments)
    try:
        return int(parsed.run(parsed))
    except (ValueError, OSError) as error:
        print(f"torch-nlm: error: {error}", file=sys.stderr)
        return 2 if isinstance(error, ValueError) else 1
    except KeyboardInterrupt:
        print("torch-nlm: interrupted; the same command resumes", file=sys.stderr)
        return 130
