"""Marking a DICOM object as derived from its source, and checking that nothing else changed."""

import uuid
from collections.abc import Collection
from typing import Any

import numpy as np
import pydicom
from pydicom.dataelem import RawDataElement

from ...version import __version__
from ..picture import BadFile

_UUID_ROOT = "2.25"
_RENEWED = (
    *("SeriesInstanceUID", "SOPInstanceUID"),
    *("ConcatenationUID", "SOPInstanceUIDOfConcatenationSource"),
)
_SHARED, _PER_FRAME = "SharedFunctionalGroupsSequence", "PerFrameFunctionalGroupsSequence"
# By keyword: the text to add, what parts it from the old text, and the most characters allowed.
_NOTES = {
    "SeriesDescription": ("denoised", " ", 64),
    "DerivationDescription": (f"Denoised by torch-nlm {__version__}", "; ", 1024),
}
_SMOOTHING = ("113087", "Smoothing")
_SOURCE_IMAGE = ("121322", "Source image for image processing operation")


def derive(dataset: Any, result: str) -> dict[str, str]:
    """Return what changes, by each element's keyword. `result` is a digest of the whole series."""
    sources, changes = _name_the_source(dataset), {}
    for name in (*_RENEWED[:2], *filter(dataset.__contains__, _RENEWED[2:])):
        # A concatenation's source is an instance too, and gets the UID that it would get itself.
        kind = name.removesuffix("OfConcatenationSource")
        unique = uuid.uuid5(uuid.NAMESPACE_OID, f"{kind} {dataset.get(name)} {result}")
        setattr(dataset, name, f"{_UUID_ROOT}.{unique.int}")
        changes[name] = "new"
    dataset.file_meta.MediaStorageSOPInstanceUID = dataset.SOPInstanceUID
    dataset.ImageType = _as_derived(dataset.get("ImageType") or ["DERIVED", "SECONDARY"])
    for groups in (*dataset.get(_SHARED, []), *dataset.get(_PER_FRAME, [])):
        for element in groups.iterall():
            if element.keyword == "FrameType":
                element.value = _as_derived(element.value)
                changes.setdefault(_SHARED, "FrameType is DERIVED")
    for name, note in _NOTES.items():
        _append(dataset, name, *note)
    return (
        changes
        | sources
        | {"ImageType": "DERIVED"}
        | dict.fromkeys(_NOTES, "tells of the denoising")
    )


def _as_derived(types: Any) -> list[str]:
    return ["DERIVED", *np.ravel(types).tolist()[1:]]


def _item(**elements: Any) -> Any:
    item = pydicom.Dataset()
    item.update(elements)
    return item


def _code(value: str, meaning: str) -> list[Any]:
    return [_item(CodeValue=value, CodingSchemeDesignator="DCM", CodeMeaning=meaning)]


def _name_the_source(dataset: Any) -> dict[str, str]:
    """An enhanced object names it for each frame, in a functional group."""
    reference = {
        "ReferencedSOPClassUID": dataset.SOPClassUID,
        "ReferencedSOPInstanceUID": dataset.SOPInstanceUID,
    }
    if not dataset.get(_PER_FRAME):
        dataset.SourceImageSequence = [_item(**reference)]
        return {"SourceImageSequence": "names the source"}
    for groups in dataset.get(_SHARED, []):
        groups.pop("DerivationImageSequence", None)
    for number, groups in enumerate(dataset.get(_PER_FRAME), 1):
        purpose = {"PurposeOfReferenceCodeSequence": _code(*_SOURCE_IMAGE)}
        frame = _item(ReferencedFrameNumber=number, **reference | purpose)
        derivation = _item(DerivationCodeSequence=_code(*_SMOOTHING), SourceImageSequence=[frame])
        groups.DerivationImageSequence = [derivation]
    series = _item(
        SeriesInstanceUID=dataset.get("SeriesInstanceUID"),
        ReferencedSOPSequence=[_item(**reference)],
    )
    study = _item(
        StudyInstanceUID=dataset.get("StudyInstanceUID"), ReferencedSeriesSequence=[series]
    )
    dataset.SourceImageEvidenceSequence = [study]
    return dict.fromkeys([_SHARED, _PER_FRAME, "SourceImageEvidenceSequence"], "names the source")


def _append(dataset: Any, name: str, note: str, separator: str, most: int) -> None:
    """Add to the bytes of a text, since not every character set survives being decoded.

    A text that has no room for the note stays as it is.
    """
    old = (dataset.get_item(name).value or b"") if name in dataset else b""
    old = (old if isinstance(old, bytes) else str(old).encode()).rstrip(b" \0")
    if len(new := separator.encode().join(filter(None, [old, note.encode()]))) <= most:
        dataset.add_new(name, pydicom.datadict.dictionary_VR(name), new)


def check_rest_is_kept(source: Any, draft: Any, changed: Collection[str]) -> None:
    """Raise `BadFile` if an element differs whose keyword is not among those `changed`."""
    for tag in list(source.keys()):
        keyword = pydicom.datadict.keyword_for_tag(tag)
        is_group_length = tag.element == 0  # These are retired, and pydicom leaves them out.
        if not (is_group_length or keyword in changed or _is_same(source, draft, tag)):
            raise BadFile(f"writing it would change its element {tag} {keyword}".rstrip())


def _is_same(source: Any, draft: Any, tag: Any) -> bool:
    old, new = source.get_item(tag), draft.get_item(tag)
    if (
        isinstance(old, RawDataElement)
        and isinstance(new, RawDataElement)
        and old.value == new.value
    ):
        return True
    # By their texts, since NaN doesn't equal itself.
    return new is not None and (
        source[tag] == draft[tag] or _text(source[tag]) == _text(draft[tag])
    )


def _text(element: Any) -> Any:
    if element.VR != "SQ":
        return str(element.value)
    return [[(e.tag, _text(e)) for e in item if e.tag.element] for item in element.value]
