"""From the inputs named to a list of files, each with an output of its own."""

import fnmatch
import os
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, starmap
from pathlib import Path
from typing import NamedTuple

from . import journal, outputs, stores
from .catalogue import FORMATS, in_words, named_as, names, suffixes
from .formats import format_of
from .outputs import real
from .video import CONTAINERS, is_video

_EARLIER, _STALE = (
    "it holds the outputs of an earlier job",
    "denoising changes the UIDs that it lists",
)
_KINDS_OF_REASONS = {_EARLIER: "folders of earlier outputs", _STALE: "DICOMDIR"}


class Task(NamedTuple):
    """`target` is where the file goes if it is denoised, and `twin` if it is copied. Either is
    None if that must not happen. `store` is its kind, if it is one of `stores`."""

    source: Path
    target: Path | None
    twin: Path | None
    store: str | None = None

    @property
    def outputs(self) -> list[Path]:
        return [path for path in dict.fromkeys([self.target, self.twin]) if path is not None]


class Listing(NamedTuple):
    """`folder` is None if the output is one named file. `skipped` has the reason for each path."""

    tasks: list[Task]
    folder: Path | None
    skipped: dict[Path, str]

    def skipped_by_kind(self) -> dict[str, int]:
        def kind(path: Path, reason: str) -> str:
            return _KINDS_OF_REASONS.get(reason) or path.suffix.lower() or "no suffix"

        return Counter(starmap(kind, self.skipped.items()))


@dataclass(frozen=True)
class FileSelection:
    """Which files in folders are taken, as `denoise_files` describes."""

    format: str | None
    exclude: tuple[str, ...]
    copy_rest: bool
    report: Path | None

    def reason_to_skip(self, relative: Path, store: str | None) -> str | None:
        """Say why a path below an input folder is not to be denoised, or return None."""
        if self.excludes(relative):
            return "it is excluded"
        # "._name" holds macOS's notes on a file, under that file's suffix.
        if relative.name.startswith("._") or any(part[0] == "." for part in relative.parts[:-1]):
            return "it is hidden"
        is_known = store is not None or named_as(relative, "picture", "video") is not None
        return None if is_known else "its format is not one that can be read"

    def excludes(self, relative: Path) -> bool:
        parts = [*relative.parts, *(path.as_posix() for path in (relative, *relative.parents[:-1]))]
        return any(
            fnmatch.filter(parts, pattern.removeprefix("./").rstrip("/"))
            for pattern in self.exclude
        )


def discover(
    inputs: Sequence[Path], output: Path, is_folder: bool, selection: FileSelection, overwrite: bool
) -> Listing:
    inputs = list({os.path.abspath(path): path for path in inputs}.values())
    store = _store_of(inputs[0]) if len(inputs) == 1 else None
    one_file = len(inputs) == 1 and (store is not None or not inputs[0].is_dir())
    is_folder |= output.is_dir() and not (store == "zarr" and _names_zarr(output))
    if output.suffix and not is_folder and (one_file or format_of(output)):
        if not one_file:
            raise ValueError(
                f"the output must be a folder for several inputs, got the file name {output}"
            )
        if store is None:
            _check_suffix(output, selection.format, inputs[0])
        else:
            _check_store_suffix(output, selection.format, inputs[0], store)
        listing = Listing([Task(inputs[0], output, None, store)], None, {})
    else:
        if output.exists() and not output.is_dir():
            raise ValueError(f"the output must be a folder, but {output} is a file")
        listing = mirrored(inputs, output, selection)
    _check_targets(listing.tasks, overwrite)
    return listing


def sources(inputs: Sequence[Path], selection: FileSelection) -> list[Task]:
    """The files that a job would denoise, each once."""
    tasks = mirrored(inputs, Path(os.devnull), selection).tasks
    return list({real(task.source): task for task in tasks}.values())


def _store_of(path: Path) -> str | None:
    is_ordinary = named_as(path, "picture", "video") and not path.is_dir()
    return None if is_ordinary else stores.kind_of(path)


def _names_zarr(folder: Path) -> bool:
    """Rather than a folder to put one in."""
    return named_as(folder) == "zarr" or stores.is_zarr(folder)


def _check_store_suffix(output: Path, format: str | None, source: Path, store: str) -> None:
    is_alike = named_as(output) == store or output.suffix.lower() == source.suffix.lower()
    changes_packing = (output.suffix.lower() == ".gz") != (source.suffix.lower() == ".gz")
    if format is not None or changes_packing or not is_alike:
        raise ValueError(
            f"{FORMATS[store].label} is written only as it came, so the output must end as "
            f"{source.name} does, or in / for a folder, got {output}"
        )


def _check_suffix(output: Path, format: str | None, source: Path) -> None:
    if is_video(source) and is_video(output):
        return
    if is_video(source) and format_of(output) is None:
        raise ValueError(f"the output must end in one of {' '.join(CONTAINERS)}, got {output}")
    if format_of(output) is None or format not in (None, format_of(output)):
        wanted = " ".join(
            FORMATS[name].suffixes for name in names("picture") if format in (None, name)
        )
        raise ValueError(
            f"the output must end in one of {wanted}, or in / for a folder, got {output}"
        )


def mirrored(inputs: Sequence[Path], output: Path, selection: FileSelection) -> Listing:
    tasks, skipped = [], dict[Path, str]()
    report = selection.report and real(selection.report)
    for path, label in zip(inputs, _labels(inputs), strict=True):
        avoid = frozenset({real(path), real(output)})
        for file in _walk(path, avoid, selection, skipped) if _is_folder(path) else [path]:
            relative = file.relative_to(path)
            twin = output / label / relative
            is_named = file == path and not selection.excludes(_from_here(path))
            store = _store_of(file)
            reason = selection.reason_to_skip(relative, store)
            if is_named or (file.is_dir() and not store) or reason is None:
                tasks.append(Task(file, twin, twin, store))
            elif report and file.name == report.name and real(file) == report:
                continue
            elif selection.copy_rest:
                inside = _walk(file, avoid, selection, skipped, enters_stores=True)
                for each in inside if file.is_dir() else [file]:
                    tasks.append(Task(each, None, twin / each.relative_to(file)))
            else:
                skipped[file] = reason
    if not any(task.target for task in tasks):
        earlier = list(skipped.values()).count(_EARLIER)
        but = f", but for {earlier} {_KINDS_OF_REASONS[_EARLIER]}" * (earlier > 0)
        raise ValueError(f"found no {in_words()} file in {', '.join(map(str, inputs))}{but}")
    # A DICOMDIR lists its files by their UIDs, which denoising changes.
    folders = {parent for task in tasks if task.store == "dicom" for parent in task.source.parents}
    stale = {t for t in tasks if t.source.name.upper() == "DICOMDIR" and t.source.parent in folders}
    tasks = [task for task in tasks if task not in stale]
    skipped |= {task.source: _STALE for task in stale}
    if selection.format is not None:
        tasks = _converted(tasks, selection.format, journal.Journal(output).outputs())
    return Listing(_once_each(tasks), output, skipped)


def _from_here(path: Path) -> Path:
    try:
        return Path(os.path.relpath(path))
    except ValueError:  # it is on another drive
        return path.relative_to(path.anchor)


def _is_folder(path: Path) -> bool:
    return path.is_dir() and not stores.is_zarr(path)


def _walk(
    folder: Path,
    avoid: frozenset[Path],
    selection: FileSelection,
    skipped: dict[Path, str],
    *,
    enters_stores: bool = False,
) -> Iterator[Path]:
    """Files and stores, in name order. Links are followed, but not in circles. A folder that can't
    be listed is yielded itself, so that reading it fails and is reported."""
    try:
        entries = sorted(folder.iterdir())
    except OSError:
        yield folder
        return
    for path in entries:
        if path.name.startswith((journal.STATE, outputs.BACKUP_FOLDER)) or outputs.is_unfinished(
            path
        ):
            continue
        if not path.is_dir():
            yield path
        elif (selection.copy_rest or not path.name.startswith(".")) and real(path) not in avoid:
            if journal.has_state(path):
                skipped[path] = _EARLIER
            elif not enters_stores and stores.is_zarr(path):
                yield path
            else:
                inner = avoid | {real(path)}
                yield from _walk(path, inner, selection, skipped, enters_stores=enters_stores)


def _labels(inputs: Sequence[Path]) -> list[Path]:
    """Where each input goes under the output folder."""
    if len(inputs) == 1 and _is_folder(inputs[0]):
        return [Path()]
    whole = [Path(os.path.abspath(path)) for path in inputs]
    if len({path.name for path in whole}) == len(whole):
        return [Path(path.name) for path in whole]
    if len({path.anchor for path in whole}) > 1:  # they are on several drives
        return [Path(re.sub(r"\W", "", path.drive), *path.parts[1:]) for path in whole]
    return [path.relative_to(os.path.commonpath(whole)) for path in whole]


def _converted(tasks: list[Task], format: str, written: set[Path]) -> list[Task]:
    """With the format's suffix. Names that would collide keep their old suffix before it."""
    suffix = suffixes(format)[0]
    choices = {
        target: (target.with_suffix(suffix), target.with_name(target.name + suffix))
        for _, target, _, store in tasks
        if target is not None and format_of(target) != format and not (store or is_video(target))
    }
    # What an earlier run converted beside its input is no input itself.
    earlier = {real(path) for path in written.intersection(chain(*choices.values()))}
    tasks = [task for task in tasks if not earlier or real(task.source) not in earlier]
    uses = Counter(choices[t.target][0] if t.target in choices else t.twin for t in tasks)
    renamed = {old: short if uses[short] == 1 else long for old, (short, long) in choices.items()}
    return [t._replace(target=renamed[t.target]) if t.target in renamed else t for t in tasks]


def _once_each(tasks: list[Task]) -> list[Task]:
    """Links can lead to one output by several paths. The one with no link in it is kept."""

    def is_direct(task: Task) -> bool:
        return real(task.source) == Path(os.path.abspath(task.source))

    chosen: dict[tuple[Path, Path], Task] = {}
    for task in tasks:
        source, output = real(task.source), task.outputs[0]
        key = (source, real(output.parent) / output.name)
        if key not in chosen or is_direct(task):
            chosen[key] = task
    # A link to a file that is replaced in place will show the result as it is.
    return [
        task
        for (source, place), task in chosen.items()
        if place == source or (source, source) not in chosen or real(place) != source
    ]


def _check_targets(tasks: list[Task], overwrite: bool) -> None:
    sources = {real(task.source) for task in tasks}
    holders = {parent for source in sources for parent in source.parents}
    seen: dict[Path, Path] = {}
    for task in tasks:
        source = task.source
        for output in task.outputs:
            place = real(output.parent) / output.name
            if real(other := seen.setdefault(place, source)) != real(source):
                raise ValueError(f"{other} and {source} would both be written to {output}")
            if task.store and (real(output) in holders or sources.intersection(place.parents)):
                raise ValueError(f"the output {output} and an input would lie one inside the other")
            if real(output) not in sources or not output.exists():
                continue
            if real(output) != real(source):
                raise ValueError(f"the output of {source} would overwrite another input, {output}")
            if task.store == "dicom":
                raise ValueError(f"a DICOM file is never replaced, as {source} would be")
            if output == task.target and not overwrite:
                raise ValueError(
                    f"the output would overwrite the input {source}; pass --overwrite to allow that"
                )
