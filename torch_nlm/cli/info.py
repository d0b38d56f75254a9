"""The ``torch-nlm info`` command."""

from argparse import ArgumentParser, Namespace

import torch

from .. import __version__, backend_info
from .check import check


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--check",
        action="store_true",
        help="compare each backend with the torch fallback on the CPU, and time each level",
    )


def run(arguments: Namespace) -> int:
    info = backend_info()
    print(f"torch-nlm {__version__}, torch {torch.__version__}")
    details = {"cpu": f" (C++, {info['instruction_set']}, {info['threads']} threads)"}
    if "cuda" in info["available"]:
        details["cuda"] = f" ({torch.cuda.get_device_name()})"
    for name in info["available"]:
        print(f"{name}: available{details.get(name, '')}")
    for name, reason in info["unavailable"].items():
        print(f"{name}: not available: {reason}")
    if not arguments.check:
        return 0
    native = [name for name in info["available"] if name != "torch"]
    passed = [check(name) for name in native]
    if not native:
        print("check: there is no native backend to compare")
    return int(not all(passed))
