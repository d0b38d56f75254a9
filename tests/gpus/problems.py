"""Small problems that between them reach every CUDA kernel. Each checks itself by the oracle."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple
from unittest import mock

import torch
from methods import test_range_filter
from ops import (
    test_consistency,
    test_divergence,
    test_eigenvectors,
    test_fused,
    test_gaps,
    test_groups,
    test_impulses,
    test_pointwise,
    test_project,
    test_quantiles,
    test_resizing,
    test_search,
)
from ops.test_window import check_forward_and_backward, make_window
from video import test_motion_kernels, test_warp

from torch_nlm.backends.cuda import searches

F32, F64 = torch.float32, torch.float64


class Problem(NamedTuple):
    """`check` takes a device."""

    kernels: str
    check: Callable
    general: bool = False
    shared_limit: int = 2**16


def window(size, dtype=F32, *, general=False, shared_limit=2**16, **options):
    def check(device):
        check_forward_and_backward(make_window(size, **options), device, dtype, dtype == F64)

    path = "general" if general else "window"
    return Problem(f"{path}_forward {path}_backward", check, general, shared_limit)


def slopes(name, *, projected, general=False):
    test = test_divergence.test_closed_form_equals_the_trace_of_the_jacobian
    return Problem(
        "border_slopes", partial(test, dtype=F32, name=name, projected=projected), general
    )


def case(test, values, **more):
    names = ("size", "patch", "search", "channels", "count")
    return partial(test, dtype=F32, **dict(zip(names, values, strict=True)), **more)


def matches_in_few_lists(device):
    with mock.patch.object(searches, "_MOST_LISTS", 3):
        case(test_groups.test_matches, test_groups.CASES[1], levels=1)(device)


NARROW, WIDE = [(1, 3, 3)], (1, 11, 37)
PROBLEMS = {
    "7x7 patches in bands": window((1, 34, 28), patch=(1, 7, 7), shared_limit=16_000),
    "members, maps and masks": window(
        (1, 9, 33),
        channels=3,
        guides=2,
        searches=[(1, 3, 3), (1, 1, 5)],
        decay_map=True,
        masked=True,
        gaussian=True,
    ),
    "an aggregated volume": window(
        (3, 4, 5), patch=(1, 1, 1), guides=2, searches=[(3, 1, 3)], aggregate=(3, 3, 3)
    ),
    "float64 and the largest weight": window((1, 5, 6), F64, searches=NARROW),
    "the general path": window(
        (2, 3, 4), general=True, patch=(3, 3, 3), searches=[(1, 1, 3)], aggregate=(1, 3, 3)
    ),
    "slopes": slopes("colour", projected=False),
    "slopes of projections": slopes("centre zero", projected=True),
    "slopes on the general path": slopes("one row", projected=False, general=True),
    "project": Problem(
        "project",
        partial(
            test_project.test_projection_and_its_gradient,
            dtype=F32,
            size=(3, 5, 9),
            patch=(3, 2, 5),
            channels=2,
            components=10,
        ),
    ),
    "mirrored projection": Problem(
        "project",
        partial(
            test_project.test_patches_around_each_pixel_are_mirrored,
            dtype=F32,
            size=(3, 5, 9),
            patch=(3, 1, 5),
        ),
    ),
    "range filter": Problem(
        "pixel_means",
        partial(
            test_range_filter.test_against_a_loop, dtype=F32, shape=(1, 4, 5, 4, 7), is_map=True
        ),
    ),
    "blend": Problem(
        "blend",
        partial(test_fused.test_blending, dtype=F32, size=WIDE, is_map=True, includes_input=False),
    ),
    "impulses": Problem(
        "find_impulses count_impulses replace_impulses",
        partial(test_impulses.test_against_a_loop, dtype=F32, size=(1, 12, 40), is_mapped=True),
    ),
    "the check": Problem(
        "halve_moments judge_level restore_level",
        partial(
            test_consistency.test_against_scipy,
            dtype=F32,
            size=(1, 20, 22),
            channels=2,
            is_change=True,
        ),
    ),
    "block measures": Problem(
        "block_measures", partial(test_fused.test_block_measures, dtype=F32, count=3)
    ),
    "enlarge": Problem(
        "enlarge", partial(test_resizing.test_any_size, dtype=F32, height=7, width=70)
    ),
    "halve": Problem("halve", partial(test_resizing.test_any_size, dtype=F32, height=7, width=70)),
    **{
        f"the {kind} band": Problem(
            "fade_band", partial(test_fused.test_fading_a_band, dtype=F32, size=WIDE, kind=kind)
        )
        for kind in ("finest", "middle")
    },
    "warp": Problem(
        "warp",
        partial(test_warp.test_each_cell_is_read_where_its_step_leads, dtype=F32, cell=4, taps=6),
    ),
    "pruned search": Problem(
        "pruned_search",
        partial(test_search.test_matches_and_distances, dtype=F32, keep=[40, 33, 32, 5], ties=True),
    ),
    "matches": Problem(
        "match_patches", case(test_groups.test_matches, test_groups.CASES[2], levels=256)
    ),
    "matches around centres": Problem(
        "match_patches", partial(test_groups.test_matches_around_centres, dtype=F32, slices=(1, 3))
    ),
    "flat references": Problem(
        "match_patches", case(test_groups.test_flat_references_get_no_matches, test_groups.CASES[1])
    ),
    "matches in a workspace": Problem("match_patches", matches_in_few_lists, shared_limit=0),
    "group filter": Problem(
        "filter_groups sort_patches add_patches",
        case(test_groups.test_filter, test_groups.CASES[1], empty=0.4),
    ),
    "two groups to a block": Problem(
        "filter_groups", case(test_groups.test_filter, test_groups.CASES[2], empty=0.4)
    ),
    "formula": Problem(
        "formula",
        partial(test_pointwise.test_every_operation_on_any_layout, dtype=F32, size=(2, 3, 5, 7)),
    ),
    "quantiles": Problem(
        "quantiles", partial(test_quantiles.test_they_are_numpys, dtype=F32, length=8300)
    ),
    "blur": Problem(
        "blur",
        partial(
            test_motion_kernels.test_a_blur_repeats_the_border, dtype=F32, side=5, size=(2, 70)
        ),
    ),
    "gradient products": Problem(
        "gradient_products",
        partial(test_motion_kernels.test_the_products_of_gradients, dtype=F32, cells=(3, 35)),
    ),
    "gaps": Problem("fill_gaps", partial(test_gaps.test_gaps_take_the_mean_around_them, dtype=F32)),
    "eigenvectors": Problem(
        "eigenvectors", partial(test_eigenvectors.test_they_are_numpys, dtype=F32, order=9, rank=9)
    ),
    "eigenvectors in a workspace": Problem(
        "eigenvectors",
        partial(test_eigenvectors.test_they_are_numpys, dtype=F32, order=6, rank=4),
        shared_limit=100,
    ),
}
