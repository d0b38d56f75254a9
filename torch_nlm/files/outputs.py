"""Writing files so that each is whole or absent, and so that nothing else is lost."""

import contextlib
import importlib
import itertools
import os
import secrets
import shutil
import stat
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import IO, Any

BACKUP_FOLDER = ".torch-nlm-backup"

_PARTIAL, _CHECKPOINT = (f".{'[0-9a-f]' * 16}.{suffix}" for suffix in ("partial", "resume"))
_LOCK_FILE, _SECONDS_BETWEEN_TRIES = ".torch-nlm-state.lock", 0.2
_READ_WRITE, _OWNER_READ_WRITE = 0o666, 0o600
_DESCRIPTORS = Path("/proc/self/fd")


def real(path: Path) -> Path:
    """With its links followed. `Path.resolve` raises where they form a loop."""
    return Path(os.path.realpath(path))


def nearest_folder(path: Path) -> Path:
    """The first of its parents that exists."""
    return next(parent for parent in path.absolute().parents if os.path.lexists(parent))


def check_writable(paths: Iterable[Path]) -> None:
    one_in_each = {path.parent: path for path in paths}.values()
    for folder, path in {nearest_folder(path): path for path in one_in_each}.items():
        try:
            tempfile.TemporaryFile(dir=folder).close()
        except OSError as error:
            raise type(error)(f"{path} can't be written: {folder}: {error.strerror}") from None


def lock(file: IO[bytes]) -> bool:
    """Until the file is closed. False if there are no locks, as on some network file systems.
    Raises BlockingIOError if another run has it."""
    return _lock(file.fileno())


def _lock(descriptor: int, *, waits: bool = False) -> bool:
    if sys.platform == "win32":
        return _lock_on_windows(descriptor, waits)
    import fcntl

    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | (0 if waits else fcntl.LOCK_NB))
    except BlockingIOError:
        raise
    except OSError:
        return False
    return True


def _lock_on_windows(descriptor: int, waits: bool) -> bool:
    """Of the first byte. Windows' own waiting gives up after ten seconds."""
    msvcrt: Any = importlib.import_module("msvcrt")
    os.lseek(descriptor, 0, os.SEEK_SET)
    while True:
        try:
            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        except PermissionError:
            if not waits:
                raise BlockingIOError from None
            time.sleep(_SECONDS_BETWEEN_TRIES)
        except OSError:
            return False
        else:
            return True


def _opened_for_locking(folder: Path) -> int:
    if sys.platform != "win32":
        return os.open(folder, os.O_RDONLY)
    # It can't open a folder. This file ends with the last run that has it open.
    return os.open(folder / _LOCK_FILE, os.O_RDWR | os.O_CREAT | os.O_TEMPORARY)


@contextlib.contextmanager
def locked(folder: Path, on_wait: Callable[[], None]) -> Iterator[bool]:
    """Wait until no other run writes to the folder. Yields False where there are no locks."""
    folder.mkdir(parents=True, exist_ok=True)
    with contextlib.ExitStack() as cleanup:
        try:
            descriptor = _opened_for_locking(folder)
            cleanup.callback(os.close, descriptor)
            is_locked = _lock(descriptor)
        except BlockingIOError:
            on_wait()
            is_locked = _lock(descriptor, waits=True)
        except OSError:
            is_locked = False
        yield is_locked


def checkpoint_folder(output: Path, digest: str) -> Path:
    return output.with_name(f".{digest[:16]}.resume")


def is_unfinished(path: Path) -> bool:
    return path.match(_PARTIAL) or path.match(_CHECKPOINT)


def remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def remove_partials(folders: Iterable[Path]) -> None:
    """Those that a killed run left."""
    for folder in folders:
        for path in folder.glob(_PARTIAL):
            remove(path)


def _partial_in(folder: Path) -> Path:
    return folder / f".{secrets.token_hex(8)}.partial"


@contextlib.contextmanager
def drafted(path: Path, like: Path | None = None, folder: Path | None = None) -> Iterator[Path]:
    """Yield an empty draft of `path`, which is removed unless it is published.

    It is a file or a folder, as `like` is, and no more open to others. Without a `folder` to lie
    in, it has no name on Linux, so that not even a kill leaves it behind.
    """
    mode = _READ_WRITE if like is None else like.stat().st_mode
    of_file = _OWNER_READ_WRITE | (0 if path.is_file() else mode & _READ_WRITE)
    if folder is None and (descriptor := _nameless_file(nearest_folder(path), of_file)) is not None:
        with open(descriptor, "rb"):
            yield _DESCRIPTORS / str(descriptor)
        return
    draft = _partial_in(folder or path.parent)
    draft.parent.mkdir(parents=True, exist_ok=True)
    if stat.S_ISDIR(mode):
        draft.mkdir(stat.S_IMODE(mode) | stat.S_IRWXU)
    else:
        draft.touch(of_file, exist_ok=False)
    try:
        yield draft
    finally:
        with contextlib.suppress(OSError):
            remove(draft)


def _nameless_file(folder: Path, mode: int) -> int | None:
    try:
        return os.open(folder, os.O_TMPFILE | os.O_RDWR, mode) if _DESCRIPTORS.is_dir() else None
    except (AttributeError, OSError):
        return None


def sync(drafts: Iterable[Path]) -> None:
    for draft in drafts:
        for path in filter(Path.is_file, draft.rglob("*") if draft.is_dir() else [draft]):
            with path.open("r+b") as file:
                os.fsync(file.fileno())


def publish(draft: Path, path: Path) -> None:
    """Give a draft its name, and the permissions of what it replaces.

    A folder can't be replaced in one step. If that is killed, the old one is left as a backup.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    if draft.parent == _DESCRIPTORS:
        with _named(draft, _partial_in(path.parent)) as named:
            publish(named, path)
        return
    if path.exists() and path.is_dir() == draft.is_dir():
        _inherit(draft, path.stat())
    if not (draft.is_dir() and os.path.lexists(path)):
        draft.replace(path)
        return
    old = back_up(path)
    draft.rename(path)
    remove(old.rename(_partial_in(path.parent)))
    with contextlib.suppress(OSError):  # it has other backups
        old.parent.rmdir()


@contextlib.contextmanager
def _named(draft: Path, name: Path) -> Iterator[Path]:
    try:
        try:
            # Naming a folder makes Python follow the link, though the path needs none.
            os.link(draft, name, src_dir_fd=int(draft.name))
        except OSError:
            name.touch(stat.S_IMODE(draft.stat().st_mode), exist_ok=False)
            shutil.copyfile(draft, name)
            sync([name])
        yield name
    finally:
        name.unlink(missing_ok=True)


def _inherit(path: Path, replaced: os.stat_result) -> None:
    mode = stat.S_IMODE(replaced.st_mode)
    if hasattr(os, "chown"):
        try:
            os.chown(path, -1, replaced.st_gid)
        except OSError:
            mode &= ~stat.S_IRWXG  # they were another group's rights
        with contextlib.suppress(OSError):
            os.chown(path, replaced.st_uid, -1)
    with contextlib.suppress(OSError):  # not every file system has permissions
        path.chmod(mode)


def write_over_own(path: Path, content: bytes, is_own: Callable[[Path], bool]) -> Path | None:
    """Write a file. If one that isn't our own stood there, returns where that was moved to."""
    with drafted(path) as draft:
        draft.write_bytes(content)
        sync([draft])
        moved = back_up(path) if path.is_file() and not is_own(path) else None
        publish(draft, path)
    return moved


def back_up(path: Path) -> Path:
    """Move a file into the backup folder beside it, under a name that is free there."""
    folder = path.parent / BACKUP_FOLDER
    folder.mkdir(exist_ok=True)
    names = (f"{path.stem}.{number}{path.suffix}" for number in itertools.count(2))
    free = next(n for n in itertools.chain([path.name], names) if not os.path.lexists(folder / n))
    return path.rename(folder / free)
