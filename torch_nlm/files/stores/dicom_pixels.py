"""The stored values of a DICOM object: decoding them, and putting others in their place."""

import math
from collections.abc import Iterator
from typing import Any

import imagecodecs
import numpy as np
import pydicom
from pydicom import uid

from ..paging import Array
from ..picture import BadFile

ELEMENTS = ("PixelData", "FloatPixelData", "DoubleFloatPixelData")
# pydicom needs further packages for most of these, and imagecodecs is always there.
_DECODERS = {
    **dict.fromkeys(uid.JPEGTransferSyntaxes, "jpeg8_decode"),
    **dict.fromkeys(uid.JPEGLSTransferSyntaxes, "jpegls_decode"),
    **dict.fromkeys(uid.JPEG2000TransferSyntaxes, "jpeg2k_decode"),
}
_ALWAYS_LOSSY = {uid.JPEGBaseline8Bit: "ISO_10918_1", uid.JPEGExtended12Bit: "ISO_10918_1"}
_MAYBE_LOSSY = {
    uid.JPEGLSNearLossless: "ISO_14495_1",
    uid.JPEG2000: "ISO_15444_1",
    uid.HTJ2K: "ISO_15444_15",
}
# These describe the old values, or their coding.
_OUTDATED = (
    *(f"{end}ImagePixelValue" for end in ("Smallest", "Largest")),
    *(f"{end}PixelValueInSeries" for end in ("Smallest", "Largest")),
    *("ExtendedOffsetTable", "ExtendedOffsetTableLengths", "EncapsulatedPixelDataValueTotalLength"),
    *("DigitalSignaturesSequence", "MACParametersSequence"),
)
_OVERLAY_GROUPS = range(0x6000, 0x6020, 2)
_OVERLAY_BITS, _OVERLAY_POSITION = 0x100, 0x102


def frame_count(dataset: Any) -> int:
    return int(dataset.get("NumberOfFrames") or 1)


def words(dataset: Any) -> Iterator[Array]:
    """Yield each frame as (H, W, samples), with all its allocated bits, and any colour as RGB."""
    syntax = dataset.file_meta.TransferSyntaxUID
    # JPEG 2000 undoes its own colour transforms. pydicom knows the rules for the others.
    is_rgb = dataset.PhotometricInterpretation in ("RGB", "YBR_RCT", "YBR_ICT")
    is_as_stored = dataset.SamplesPerPixel == 1 or (is_rgb and syntax not in _ALWAYS_LOSSY)
    if syntax in _DECODERS and is_as_stored:
        frames = _decoded(dataset, getattr(imagecodecs, _DECODERS[syntax]))
    elif syntax.is_compressed and not pydicom.pixels.get_decoder(syntax).is_available:
        raise BadFile(f'YCbCr in {syntax.name} needs a decoder: pip install "pylibjpeg[all]"')
    else:
        frames = pydicom.pixels.iter_pixels(
            dataset, allow_excess_frames=False, correct_unused_bits=False
        )
    return (frame.reshape(dataset.Rows, dataset.Columns, -1) for frame in frames)


def _decoded(dataset: Any, decode: Any) -> Iterator[Array]:
    kind = "i" if dataset.PixelRepresentation else "u"
    dtype = np.dtype(f"{kind}{-(-dataset.BitsAllocated // 8)}")
    count = frame_count(dataset)
    for content in pydicom.encaps.generate_frames(dataset.PixelData, number_of_frames=count):
        if b"\xff\xd9" not in content:  # Decoders make up what a JPEG lacks.
            raise BadFile("the DICOM data is truncated or damaged: a frame has no end")
        # With room given, a frame that declares a larger size fails before it is decoded.
        shape = (dataset.Rows, dataset.Columns, dataset.SamplesPerPixel)
        frame = decode(content, out=bytearray(math.prod(shape) * max(dtype.itemsize, 2)))
        is_planar = frame.ndim == 3 and frame.shape != shape  # as JPEG-LS may be
        yield (np.moveaxis(frame, 0, -1) if is_planar else frame).astype(dtype)


def _shift(dataset: Any) -> int:
    """Return how many bits lie below the value in a word. A JPEG holds the values alone."""
    if dataset.file_meta.TransferSyntaxUID in _DECODERS:
        return 0
    shift = (dataset.get("HighBit") or 0) + 1 - dataset.BitsStored
    return shift if 0 <= shift <= dataset.BitsAllocated - dataset.BitsStored else 0


def _overlay_bits(dataset: Any) -> int:
    """Return the bits of each word that hold overlays, as early equipment stored them."""
    bits = 0
    for group in _OVERLAY_GROUPS:
        size, place = (dataset.get((group, each)) for each in (_OVERLAY_BITS, _OVERLAY_POSITION))
        if size and place and size.value > 1:
            bits |= 1 << place.value
    return bits & ~((1 << dataset.BitsStored) - 1 << _shift(dataset))


def values_in(frame: Array, dataset: Any) -> Array:
    """Return the stored values in a frame's words."""
    if frame.dtype.kind == "f":
        return frame
    shift, width = _shift(dataset), 8 * frame.itemsize
    if shift and (frame & ((1 << shift) - 1 & ~_overlay_bits(dataset))).any():
        raise BadFile("it has values below the bits that its HighBit and BitsStored declare")
    return frame << (width - shift - dataset.BitsStored) >> (width - dataset.BitsStored)


def with_values(frame: Array, values: Array, dataset: Any) -> Array:
    """Return a frame's words with other values, and with the same overlays."""
    if frame.dtype.kind == "f":
        return values
    kept = np.array(_overlay_bits(dataset)).astype(frame.dtype)
    return values << _shift(dataset) & ~kept | frame & kept


def replace(dataset: Any, pixels: Array) -> dict[str, str]:
    """Store these words uncompressed. Return what else changes, by each element's keyword."""
    syntax = dataset.file_meta.TransferSyntaxUID
    dropped = list(filter(dataset.__contains__, _OUTDATED))
    settings: dict[str, Any] = {"BitsAllocated": 8 * pixels.itemsize}
    if dataset.SamplesPerPixel == 3:
        settings |= {"PhotometricInterpretation": "RGB", "PlanarConfiguration": 0}
    changes = {}
    if syntax.is_compressed:
        settings |= {"HighBit": _shift(dataset) + dataset.BitsStored - 1} | _lossy_marks(dataset)
        dataset.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
        changes["TransferSyntaxUID"] = "no longer compressed"
        icons = dataset.get("IconImageSequence", [])
        dropped += ["IconImageSequence"] * any(i["PixelData"].is_undefined_length for i in icons)
    for name in dropped:
        del dataset[name]
    for name, value in settings.items():
        if dataset.get(name) != value:
            setattr(dataset, name, value)
            changes[name] = str(value)
    order: Any = "<" if dataset.file_meta.TransferSyntaxUID.is_little_endian else ">"
    content = pixels.astype(pixels.dtype.newbyteorder(order)).tobytes()
    name = next(filter(dataset.__contains__, ELEMENTS))
    kind = dataset[name].VR if pixels.dtype.kind == "f" else "OB" if pixels.itemsize == 1 else "OW"
    dataset.add_new(name, kind, content + bytes(len(content) % 2))
    return dict.fromkeys(dropped, "dropped") | changes


def _lossy_marks(dataset: Any) -> dict[str, str]:
    """Return the elements that record lossy coding, once the transfer syntax no longer does."""
    syntax, declared = dataset.file_meta.TransferSyntaxUID, dataset.get("LossyImageCompression")
    method = _ALWAYS_LOSSY.get(syntax) or (declared != "00" and _MAYBE_LOSSY.get(syntax))
    if not method:
        return {}
    methods = dataset.get("LossyImageCompressionMethod") or method
    return {"LossyImageCompression": "01", "LossyImageCompressionMethod": methods}
