"""The kernels as torch operators, with fake implementations and gradients."""

from ..backends.cuda.precompile import TRIAL_SIDE, compile_in_parallel
from .groups import filter_groups, match_patches
from .linalg import eigenvectors, inverse_of_definite, project
from .modes import (
    allow_waiting,
    assuming_flags,
    can_read,
    hides_values,
    is_eager_on_cuda,
    is_forward_mode,
    is_onnx_export,
    is_traced,
    is_transformed,
    noting_flags,
    profiled_as,
    read_flag,
    read_flags,
)
from .pointwise import (
    can_fuse,
    dot,
    greatest,
    least,
    mean,
    pointwise,
    rows,
    run_fused,
    stacked,
    total,
)
from .precision import float64_device, full_precision, in_float64, widened, widest_type
from .registry import NOT_IN_ONNX, composite, is_in_operator, opaque
from .replay import can_replay, replayed
from .search import pruned_search
from .window import window_sums

__all__ = [
    "NOT_IN_ONNX",
    "TRIAL_SIDE",
    "allow_waiting",
    "assuming_flags",
    "can_fuse",
    "can_read",
    "can_replay",
    "compile_in_parallel",
    "composite",
    "dot",
    "eigenvectors",
    "filter_groups",
    "float64_device",
    "full_precision",
    "greatest",
    "hides_values",
    "in_float64",
    "inverse_of_definite",
    "is_eager_on_cuda",
    "is_forward_mode",
    "is_in_operator",
    "is_onnx_export",
    "is_traced",
    "is_transformed",
    "least",
    "match_patches",
    "mean",
    "noting_flags",
    "opaque",
    "pointwise",
    "profiled_as",
    "project",
    "pruned_search",
    "read_flag",
    "read_flags",
    "replayed",
    "rows",
    "run_fused",
    "stacked",
    "total",
    "widened",
    "widest_type",
    "window_sums",
]
