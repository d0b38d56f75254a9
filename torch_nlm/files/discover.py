"""From the inputs named to a list of files, each with an output of its own."""

import os
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from .formats import FORMATS, format_of


class Task(NamedTuple):
    source: Path
    target: Path


class Listing(NamedTuple):
    """`folder` is None if the output is one named file. `ignored` counts files of other kinds."""

    tasks: list[Task]
    folder: Path | None
    ignored: int


def _walk(folder: Path, avoid: frozenset[Path]) -> Iterator[Path]:
    """Files in name order. Links are followed, but not in circles. A folder that can't be listed
    is yielded itself, so that reading it fails and is reported."""
    try:
        entries = sorted(folder.iterdir())
    except OSError:
        yield folder
        return
    for path in entries:
        if not path.is_dir():
            yield path
        elif not path.name.startswith(".") and path.resolve() not in avoid:
            yield from _walk(path, avoid | {path.resolve()})


def _labels(inputs: Sequence[Path]) -> list[Path]:
    """Where each input goes under the output folder."""
    if len(inputs) == 1 and inputs[0].is_dir():
        return [Path()]
    whole = [Path(os.path.abspath(path)) for path in inputs]
    if len({path.name for path in whole}) == len(whole):
        return [Path(path.name) for path in whole]
    return [path.relative_to(os.path.commonpath(whole)) for path in whole]


def _converted(targets: list[Path], name: str) -> list[Path]:
    """With the format's suffix. Names that would collide keep their old suffix before it."""
    suffix = FORMATS[name].suffixes[0]
    renamed = [t if format_of(t) == name else t.with_suffix(suffix) for t in targets]
    uses = Counter(renamed)
    return [
        new if uses[new] == 1 or new == old else old.with_name(old.name + suffix)
        for old, new in zip(targets, renamed, strict=True)
    ]


def discover(
    inputs: Sequence[Path], output: Path, is_folder: bool, format: str | None, overwrite: bool
) -> Listing:
    inputs = list({os.path.abspath(path): path for path in inputs}.values())
    one_file = len(inputs) == 1 and not inputs[0].is_dir()
    if output.suffix and not is_folder and not output.is_dir() and (one_file or format_of(output)):
        if not one_file:
            raise ValueError(
                f"the output must be a folder for several inputs, got the file name {output}"
            )
        if format_of(output) is None or format not in (None, format_of(output)):
            wanted = " ".join(
                s for name, f in FORMATS.items() if format in (None, name) for s in f.suffixes
            )
            raise ValueError(
                f"the output must end in one of {wanted}, or in / for a folder, got {output}"
            )
        listing = Listing([Task(inputs[0], output)], None, 0)
    else:
        if output.exists() and not output.is_dir():
            raise ValueError(f"the output must be a folder, but {output} is a file")
        listing = _mirrored(inputs, output, format)
    _check_targets(listing.tasks, overwrite)
    return listing


def _mirrored(inputs: Sequence[Path], output: Path, format: str | None) -> Listing:
    sources, targets, ignored = [], [], 0
    for path, label in zip(inputs, _labels(inputs), strict=True):
        for file in (
            _walk(path, frozenset({path.resolve(), output.resolve()})) if path.is_dir() else [path]
        ):
            # "._name" holds macOS's notes on a file, under that file's suffix.
            if (
                file == path
                or file.is_dir()
                or (format_of(file) and not file.name.startswith("._"))
            ):
                sources.append(file)
                targets.append(output / label / file.relative_to(path))
            else:
                ignored += 1
    if not sources:
        raise ValueError(
            f"found no PNG, JPEG, TIFF, WebP, .npy or NIfTI file in {', '.join(map(str, inputs))}"
        )
    targets = targets if format is None else _converted(targets, format)
    return Listing(list(dict.fromkeys(map(Task, sources, targets))), output, ignored)


def _check_targets(tasks: list[Task], overwrite: bool) -> None:
    sources = {task.source.resolve() for task in tasks}
    seen: dict[Path, Path] = {}
    for source, target in tasks:
        if (other := seen.setdefault(target, source)) != source:
            raise ValueError(f"{other} and {source} would both be written to {target}")
        if target.resolve() in sources and target.exists():
            if target.resolve() != source.resolve():
                raise ValueError(f"the output of {source} would overwrite another input, {target}")
            if not overwrite:
                raise ValueError(
                    f"the output would overwrite the input {source}; pass --overwrite to allow that"
                )
