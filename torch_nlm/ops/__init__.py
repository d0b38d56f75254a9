"""The kernels as torch operators, with fake implementations and gradients."""

from .eigenvectors import eigenvectors
from .gaps import fill_gaps
from .groups import filter_groups, match_patches
from .precision import full_precision
from .project import project
from .registry import opaque
from .search import pruned_search
from .transforms import is_forward_mode, is_transformed
from .window import window_sums

__all__ = [
    "eigenvectors",
    "fill_gaps",
    "filter_groups",
    "full_precision",
    "is_forward_mode",
    "is_transformed",
    "match_patches",
    "opaque",
    "project",
    "pruned_search",
    "window_sums",
]
