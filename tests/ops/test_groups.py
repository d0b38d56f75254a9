"""Patch matching and the group filter against the oracle."""

import functools

import numpy as np
import oracle
import pytest
import torch
from support import assert_close, rand

from torch_nlm import ops
from torch_nlm.backends.contract import NO_MATCH, Groups

CASES = [
    ((1, 20, 150), (1, 4, 4), (1, 9, 19), 1, 12),
    ((1, 9, 11), (1, 3, 5), (1, 21, 21), 3, 33),
    ((5, 6, 7), (2, 3, 2), (3, 3, 5), 2, 5),
    ((1, 3, 3), (1, 3, 3), (1, 5, 5), 1, 1),
]


def corners(size, patch):
    fitting = oracle.positions([n - side + 1 for n, side in zip(size, patch, strict=True)])
    flat = torch.tensor(np.ravel_multi_index(fitting.T.numpy(), size))
    return torch.cat([flat[:: max(1, len(flat) // 12)], flat[-1:]])


@functools.cache
def matched(size, patch, search, channels, count, levels=None):
    """A pilot, of whole numbers if `levels` is given, and the oracle's matches in it."""
    pilot = rand(2, channels, *size)
    pilot = pilot if levels is None else (pilot * levels).floor()
    references = corners(size, patch).tolist()
    matches = [
        [oracle.match_patches(x, r, patch, search, count) for r in references] for x in pilot
    ]
    return pilot, torch.tensor(matches)


@pytest.mark.parametrize(("size", "patch", "search", "channels", "count"), CASES)
@pytest.mark.parametrize("levels", [1, 256], ids=["constant", "varied"])
def test_matches(search_kernel, dtype, size, patch, search, channels, count, levels):
    pilot, expected = matched(size, patch, search, channels, count, levels)
    actual = ops.match_patches(
        pilot.to(search_kernel, dtype), corners(size, patch).to(search_kernel), patch, search, count
    )
    assert torch.equal(actual.cpu(), expected)


@pytest.mark.parametrize("slices", [(0, 1, 2, 3), (3,)])
def test_matches_around_centres(search_kernel, dtype, slices):
    size, patch, search, count = (4, 14, 25), (1, 4, 3), (1, 9, 5), 7
    pilot, references = (rand(2, 2, *size) * 256).floor(), corners(size, patch)
    anywhere = (rand(2, len(references), len(slices), seed=1) * 14 * 25).long()
    anywhere[0, :, 0] = references % (14 * 25)
    centres = anywhere + torch.tensor(slices) * 14 * 25
    expected = [
        [
            oracle.match_patches(image, reference, patch, search, count, around)
            for reference, around in zip(references.tolist(), its_centres.tolist(), strict=True)
        ]
        for image, its_centres in zip(pilot, centres, strict=True)
    ]
    on_device = pilot.to(search_kernel, dtype), references.to(search_kernel)
    actual = ops.match_patches(*on_device, patch, search, count, centres.to(search_kernel))
    assert actual.tolist() == expected


@pytest.mark.parametrize(("size", "patch", "search", "channels", "count"), CASES[:3])
def test_flat_references_get_no_matches(search_kernel, dtype, size, patch, search, channels, count):
    pilot, matches = matched(size, patch, search, channels, count, 256)
    references, flat = corners(size, patch), 0.5
    variance = channels * 256**2 / 3 * rand(2, 1, *size, seed=2)
    is_flat = torch.tensor(
        [
            [oracle.is_flat(*image, at, patch, flat) for at in references.tolist()]
            for image in zip(pilot, variance, strict=True)
        ]
    )
    assert 0 < is_flat.sum() < is_flat.numel()
    pilot, variance = (t.to(search_kernel, dtype) for t in (pilot + 1e5, variance))
    matching = (pilot, references.to(search_kernel), patch, search, count)
    actual = ops.match_patches(*matching, variance=variance, flat=flat)
    assert torch.equal(actual.cpu(), matches.masked_fill(is_flat[..., None], NO_MATCH))


@pytest.mark.parametrize(("size", "patch", "search", "channels", "count"), CASES)
@pytest.mark.parametrize("empty", [0, 0.4, 1])
def test_filter(search_kernel, dtype, size, patch, search, channels, count, empty):
    pilot, matches = matched(size, patch, search, channels, count)
    is_empty = rand(*matches.shape[:2], seed=3) < empty
    used = [groups[~skipped] for groups, skipped in zip(matches, is_empty, strict=True)]
    matches = matches.masked_fill(is_empty[..., None], NO_MATCH)
    noisy = rand(2, channels, *size, seed=1)
    variance = 0.05 + 0.1 * rand(2, 1, *size, seed=2)
    tensors = [t.to(search_kernel, dtype) for t in (noisy, pilot, variance)]
    actual = ops.filter_groups(Groups(*tensors, matches.to(search_kernel), patch))
    for image in range(2):
        expected = oracle.filter_groups(
            noisy[image], pilot[image], variance[image], used[image], patch
        )
        for got, want in zip(actual, expected, strict=True):
            assert_close(got[image], want, 1e-3 if dtype == torch.float32 else 1e-9)


def test_gradcheck_and_opcheck(device):
    pilot, noisy = (rand(2, 2, 1, 6, 7, seed=s).to(device).requires_grad_() for s in (0, 1))
    patch, references = [1, 2, 3], torch.tensor([0, 9, 25], device=device)
    matching = (pilot.detach(), references, patch, [1, 5, 5], 6)
    matches = ops.match_patches(*matching)
    matches[0, 1] = NO_MATCH
    rest = (torch.full_like(pilot[:, :1], 0.1).detach(), matches, patch)
    assert torch.autograd.gradcheck(
        lambda *x: ops.filter_groups(Groups(*x, *rest))[0], (noisy, pilot), fast_mode=True
    )
    checks = torch.library.opcheck(torch.ops.torch_nlm.filter_groups.default, (noisy, pilot, *rest))
    checks |= torch.library.opcheck(torch.ops.torch_nlm.match_patches.default, matching)
    assert set(checks.values()) == {"SUCCESS"}


@pytest.mark.parametrize("corner", [-1, 4, 25])
def test_a_match_outside_the_image_is_refused(corner):
    x = rand(1, 1, 1, 5, 5)
    with pytest.raises(RuntimeError, match="out of range"):
        ops.filter_groups(Groups(x, x, x, torch.tensor([[[0, corner]]]), (1, 2, 2)))
