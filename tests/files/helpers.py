"""Small files, and the command."""

import struct

import numpy as np

from torch_nlm.cli import main
from torch_nlm.files import denoise_files


def grainy(shape, level=120, sigma=12, dtype="u1", seed=0):
    values = level + sigma * np.random.default_rng(seed).standard_normal(shape)
    if np.dtype(dtype).kind != "f":
        values = values.round().clip(np.iinfo(dtype).min, np.iinfo(dtype).max)
    return values.astype(dtype)


def rms(values, truth):
    return float(np.sqrt(np.mean((np.asarray(values, float) - truth) ** 2)))


def command(*words):
    return main(["denoise", *map(str, words), "--quality", "fast"])


def run_one(path, name=None, **options):
    """The result for a file whose output goes into out/ beside it."""
    target = path.parent / "out" / (name or path.name)
    (result,) = denoise_files(path, target, quality="fast", **options)
    return result


def through(path, name=None, **options):
    result = run_one(path, name, **options)
    assert result.error is None
    return path.parent / "out" / (name or path.name)


def error_of(path, name=None, **options):
    result = run_one(path, name, **options)
    assert not (path.parent / "out").exists()
    return result.error


def contents(path):
    files = (file for file in path.rglob("*") if file.is_file())
    return {file.relative_to(path).as_posix(): file.read_bytes() for file in files}


def visible(path):
    return {name for name in contents(path) if not name.startswith(".")}


def bare_tiff(tags, *parts):
    """From (code, type, count, value) tags. Each part begins at the next multiple of 256."""
    head = b"II*\0" + struct.pack("<IH", 8, len(tags))
    head += b"".join(struct.pack("<HHII", *tag) for tag in sorted(tags))
    return b"".join(part + bytes(-len(part) % 256) for part in (head + bytes(4), *parts))
