"""Compiled kernels on disk. A cache that can't be read or written only costs time.

An entry appears by renaming, so other threads and processes see all of it or none. It starts with
a digest of its key and content, which shows damage.
"""

import contextlib
import hashlib
import os
import uuid
from pathlib import Path

VARIABLE = "TORCH_NLM_CACHE"

_DIGEST_BYTES = hashlib.sha256().digest_size
# Path.home raises the second if there is no home.
_FAULTS = (OSError, RuntimeError)


def folder() -> Path:
    if chosen := os.environ.get(VARIABLE):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "torch_nlm", "kernels")


def key_of(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def _digest(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


def read(key: str) -> bytes | None:
    try:
        entry = (folder() / key).read_bytes()
    except _FAULTS:
        return None
    content = entry[_DIGEST_BYTES:]
    return content if entry[:_DIGEST_BYTES] == _digest(key, content) else None


def write(key: str, content: bytes) -> None:
    with contextlib.suppress(*_FAULTS):
        folder().mkdir(parents=True, exist_ok=True)
        draft = folder() / f"{key}.{uuid.uuid4().hex}.part"
        try:
            draft.write_bytes(_digest(key, content) + content)
            draft.replace(folder() / key)
        finally:
            draft.unlink(missing_ok=True)
