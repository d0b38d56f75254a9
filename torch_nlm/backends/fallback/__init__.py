"""Every kernel as tensor code in bounded memory. Runs on any device and needs no compiler."""

from .eigenvectors import eigenvectors
from .fused import declined
from .gaps import fill_gaps
from .groups import filter_groups, match_patches
from .project import project
from .search import pruned_search
from .warp import warp
from .window import window_backward, window_forward

evaluate = project_mirrored = average_patches = average_pixels = declined
blend = find_outliers = measure_blocks = halve = fade_band = declined

__all__ = [
    "average_patches",
    "average_pixels",
    "blend",
    "eigenvectors",
    "evaluate",
    "fade_band",
    "fill_gaps",
    "filter_groups",
    "find_outliers",
    "halve",
    "match_patches",
    "measure_blocks",
    "project",
    "project_mirrored",
    "pruned_search",
    "warp",
    "window_backward",
    "window_forward",
]
