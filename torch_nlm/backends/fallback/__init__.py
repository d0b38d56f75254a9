"""Every kernel as tensor code in bounded memory. Runs on any device and needs no compiler."""

from .eigenvectors import eigenvectors
from .groups import filter_groups, match_patches
from .project import project
from .search import pruned_search
from .window import window_backward, window_forward


def _decline(*_: object, **__: object) -> bool:
    """The callers of these kernels hold their tensor code."""
    return False


run = evaluate = _decline

__all__ = [
    "eigenvectors",
    "evaluate",
    "filter_groups",
    "match_patches",
    "project",
    "pruned_search",
    "run",
    "window_backward",
    "window_forward",
]
