"""Reading what the releases stored. Each folder in releases/ was written by record.py."""

import gzip
import io
from pathlib import Path

import torch

RELEASES = sorted((Path(__file__).parent / "releases").iterdir())
CURRENT = Path(__file__).parent / "releases/aa531a2"
# The releases before 0.2.0 had no fits, exports or traces.
SINCE_0_2 = [path for path in RELEASES if path.name not in ("e53963f", "92b812a")]
# These arguments, flags and fields of the current release were removed on purpose.
REMOVED = ("all_formats", "--all-formats", "hint")


def decompressed(path):
    return io.BytesIO(gzip.decompress(path.read_bytes()))


def unpickle(path, weights_only=False):
    return torch.load(decompressed(path), weights_only=weights_only)
