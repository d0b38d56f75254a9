"""The kernels as torch operators, with fake implementations and gradients."""

from . import fused
from .eigenvectors import eigenvectors
from .gaps import fill_gaps
from .groups import filter_groups, match_patches
from .lists import dot, greatest, least, mean, total
from .modes import hides_values, is_forward_mode, is_onnx_export, is_traced, is_transformed
from .pointwise import can_fuse, pointwise, rows, stacked
from .precision import float64_device, full_precision, in_float64, widened, widest_type
from .precompile import TRIAL_SIDE, with_precompiled_kernels
from .project import project
from .registry import NOT_IN_ONNX, composite, is_in_operator, opaque
from .search import pruned_search
from .skipping import only_if_any
from .solving import inverse_of_definite
from .warp import warp
from .window import window_sums

__all__ = [
    "NOT_IN_ONNX",
    "TRIAL_SIDE",
    "can_fuse",
    "composite",
    "dot",
    "eigenvectors",
    "fill_gaps",
    "filter_groups",
    "float64_device",
    "full_precision",
    "fused",
    "greatest",
    "hides_values",
    "in_float64",
    "inverse_of_definite",
    "is_forward_mode",
    "is_in_operator",
    "is_onnx_export",
    "is_traced",
    "is_transformed",
    "least",
    "match_patches",
    "mean",
    "only_if_any",
    "opaque",
    "pointwise",
    "project",
    "pruned_search",
    "rows",
    "stacked",
    "total",
    "warp",
    "widened",
    "widest_type",
    "window_sums",
    "with_precompiled_kernels",
]
