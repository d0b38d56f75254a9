"""The kernels as torch operators, with fake implementations and gradients."""

from .groups import filter_groups, match_patches
from .project import project
from .registry import full_precision
from .search import pruned_search
from .window import window_sums

__all__ = [
    "filter_groups",
    "full_precision",
    "match_patches",
    "project",
    "pruned_search",
    "window_sums",
]
