"""The structures of csrc/nlm.h, for ctypes."""

from ctypes import POINTER, Structure, c_double, c_int64, c_void_p

from .contract import MAX_MEMBERS, MAX_PASSES, MAX_PATCH, MAX_STAGES
from .formula import AXES

VERSION = 7
OUT_OF_MEMORY = -2


def _fields(kind: type, names: str) -> list[tuple[str, type]]:
    return [(name, kind) for name in names.split()]


class Context(Structure):
    _fields_ = (
        *_fields(c_int64, "is_double threads instruction_set"),
        ("pool", c_void_p),
    )


class WindowStruct(Structure):
    _fields_ = (
        *_fields(c_int64, "batch channels guides members"),
        *_fields(c_int64 * 3, "size patch aggregate footprint"),
        ("decay_is_map", c_int64),
        ("search", c_int64 * 3 * MAX_MEMBERS),
        ("taps", c_double * MAX_PATCH * 3),
        *_fields(c_void_p, "values guide decay valid differences weight largest nearest"),
        *_fields(c_void_p, "own basis difference_slope weight_slope"),
        *_fields(
            c_void_p, "grad_differences grad_weight grad_largest grad_values grad_guide grad_decay"
        ),
    )


class Projection(Structure):
    _fields_ = (
        *_fields(c_int64, "batch channels components"),
        *_fields(c_int64 * 3, "size patch"),
        *_fields(c_void_p, "image basis features"),
        ("is_mirrored", c_int64),
    )


class Warping(Structure):
    _fields_ = (
        *_fields(c_int64, "batch channels"),
        ("cells", c_int64 * 2),
        *_fields(c_int64, "cell taps"),
        *_fields(c_void_p, "image flow warped"),
    )


class Gaps(Structure):
    _fields_ = (
        *_fields(c_int64, "batch channels"),
        *_fields(c_int64 * 3, "size reach"),
        *_fields(c_void_p, "image valid fillers filled"),
    )


class PatchMeansStruct(Structure):
    _fields_ = (
        *_fields(c_int64, "batch channels matched components members patch"),
        ("size", c_int64 * 3),
        ("search", c_int64 * MAX_MEMBERS),
        ("decay", c_double * MAX_MEMBERS),
        *_fields(c_void_p, "image basis sigma valid means"),
    )


class PixelMeansStruct(Structure):
    _fields_ = (
        *_fields(c_int64, "batch channels matched passes sigma_is_map"),
        ("size", c_int64 * 3),
        *_fields(c_int64 * 3 * MAX_PASSES, "search spacing"),
        ("decay", c_double * MAX_PASSES),
        *_fields(c_void_p, "values sigma valid means"),
    )


class BlendingStruct(Structure):
    _fields_ = (
        *_fields(c_int64, "batch channels output_count sigma_is_map is_volume includes_input"),
        ("size", c_int64 * 3),
        ("classes", c_double * 3),
        ("outputs", c_void_p * MAX_MEMBERS),
        *_fields(c_void_p, "image pilot sigma weights blended"),
    )


class Outliers(Structure):
    _fields_ = (
        *_fields(c_int64, "batch channels knots"),
        ("size", c_int64 * 3),
        *_fields(c_double, "spreads sigmas by_skew"),
        *_fields(c_void_p, "image brightness variance skew factor valid kept"),
    )


class BlockMeasures(Structure):
    _fields_ = (
        *_fields(c_int64, "count means"),
        *_fields(c_void_p, "blocks cosines ends places measures"),
    )


class Halving(Structure):
    _fields_ = (("planes", c_int64), ("size", c_int64 * 3), *_fields(c_void_p, "image halved"))


class BandStruct(Structure):
    _fields_ = (
        *_fields(c_int64, "batch channels variance_is_map subtracts"),
        ("size", c_int64 * 3),
        *_fields(c_double, "limit by_blur"),
        *_fields(c_void_p, "picture smaller coarser variance blur result"),
    )


class StepStruct(Structure):
    _fields_ = (
        ("operation", c_int64),
        ("inputs", c_int64 * 3),
        *_fields(c_int64, "operand offset"),
        ("number", c_double),
    )


class FormulaStruct(Structure):
    _fields_ = (
        *_fields(c_int64, "step_count operand_count"),
        ("size", c_int64 * AXES),
        ("steps", POINTER(StepStruct)),
        ("strides", POINTER(c_int64)),
        ("operands", c_void_p),
    )


class Search(Structure):
    _fields_ = (
        *_fields(c_int64, "batch features points first queries stages"),
        ("keep", c_int64 * MAX_STAGES),
        *_fields(c_void_p, "coordinates start matches distances"),
    )


class GroupsStruct(Structure):
    _fields_ = (
        *_fields(c_int64, "batch channels groups count"),
        *_fields(c_int64 * 3, "size patch search"),
        *_fields(c_void_p, "pilot references matches noisy variance total weight centres"),
        ("windows", c_int64),
        ("flat", c_double),
    )
