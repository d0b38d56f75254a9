"""Reading and writing the formats of pictures, each of which is the module of its name here.

Such a module has `read(file, options)`, which gives a `Picture`, and `write(picture, file)`.
"""

import functools
import gzip
import io
from pathlib import Path
from typing import BinaryIO, cast

from .. import outputs, paging, readback
from ..catalogue import in_words, module_of, named_as, signed_as
from ..picture import BadFile, Picture, ReadOptions, wrap_errors

_METADATA = {"icc": "ICC profile", "exif": "EXIF", "xmp": "XMP", "dpi": "resolution"}
_PROFILE_SPACE, _PROFILE_COLOURS = slice(16, 20), {b"GRAY": "grey", b"RGB ": "rgb", b"CMYK": "cmyk"}


def format_of(path: Path) -> str | None:
    return named_as(path, "picture")


def decode(path: Path, file: BinaryIO, options: ReadOptions) -> Picture:
    """By the content, since downloaded files are often misnamed."""
    name = signed_as(file, "picture")
    if name is None and format_of(path) != "nifti":
        raise BadFile(
            f"it is not a {in_words('picture')} file" if paging.size_of(file) else "it is empty"
        )
    name = name or "nifti"
    file.seek(0)
    with wrap_errors(name):
        return module_of(name).read(file, options)


def is_conversion(source: Path, target: Path) -> bool:
    """By the names."""
    changes_packing = _is_gzipped(source) != _is_gzipped(target)
    return format_of(target) not in (None, format_of(source)) or changes_packing


def for_output(own: str, source: Path, target: Path) -> str:
    """The format that `target`'s name asks for. If that is as the source's, the picture's own."""
    name = format_of(target)
    return own if name in (None, format_of(source)) else cast(str, name)


def encode(picture: Picture, name: str, target: Path, file: BinaryIO) -> None:
    if name != picture.format:
        _drop_unsuited_profile(picture, name)
    if _is_gzipped(target):
        with gzip.GzipFile("", "wb", 3, file, mtime=0) as packed:
            module_of(name).write(picture, cast(BinaryIO, packed))
    else:
        module_of(name).write(picture, file)
    if name == picture.format == "tiff" and not any(s.source_bytes for s in picture.stacks):
        # The editor of TIFF reads each page back itself.
        return
    file.flush()
    read = functools.partial(_read_back, name, target, file)
    draft = readback.check(picture, name, read, outputs.nearest_folder(target))
    lost = [text for key, text in _METADATA.items() if _is_lost(key, picture, draft)]
    if lost := lost + picture.extras * (name != picture.format):
        how = "writing it as" if name == picture.format else "converting to"
        picture.warnings.append(f"{how} {name} drops: {', '.join(dict.fromkeys(lost))}")


def _read_back(name: str, target: Path, file: BinaryIO, options: ReadOptions) -> Picture:
    file.seek(0)
    if not _is_gzipped(target):
        return module_of(name).read(file, options)
    with gzip.GzipFile(fileobj=file, mode="rb") as packed:
        return module_of(name).read(io.BytesIO(packed.read()), options)


def _is_lost(key: str, picture: Picture, draft: Picture) -> bool:
    old, new = getattr(picture, key), getattr(draft, key)
    if not (old and new):
        return bool(old)
    if key == "dpi":  # Some formats round it to whole dots.
        return max(abs(a - b) for a, b in zip(old, new, strict=True)) > 1
    return key != "exif" and old != new  # TIFF lays the tags of EXIF out anew.


def _drop_unsuited_profile(picture: Picture, name: str) -> None:
    """WebP, for one, holds grey as RGB."""
    colour = "rgb" if name == "webp" else picture.stacks[0].colour
    if picture.icc and _PROFILE_COLOURS.get(picture.icc[_PROFILE_SPACE], colour) != colour:
        picture.icc = None
        picture.extras.append(f"its ICC profile, which is not for {colour} pixels")


def _is_gzipped(path: Path) -> bool:
    return path.name.lower().endswith(".gz")
