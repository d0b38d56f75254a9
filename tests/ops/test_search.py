"""The pruned search against the oracle."""

import oracle
import pytest
import torch
from support import TOLERANCE, assert_close, rand

from torch_nlm import ops


def starts(points, count):
    first_cuts, _ = oracle.pruned_search(points[:1], [count])
    return torch.minimum(first_cuts[:, 0], torch.arange(points.shape[1]))


@pytest.mark.parametrize("keep", [[69], [40, 33, 32, 5], [9, 9, 1], [64, 20]])
@pytest.mark.parametrize("ties", [False, True], ids=["distinct", "tied"])
def test_matches_and_distances(search_kernel, dtype, keep, ties):
    # Sums of squares of these few bits are exact in either type.
    points = (rand(2, 5, 70) * (3 if ties else 1024)).floor() / 1024
    points[:, 0] = (torch.arange(70) * 5 + (rand(2, 70, seed=1) * 5).floor()) / 1024
    start = torch.stack([starts(each, keep[0]) for each in points])
    matches, distances = ops.pruned_search(
        points.to(search_kernel, dtype), start[:, 3:].to(search_kernel), 3, keep
    )
    for image, each in enumerate(points):
        expected = oracle.pruned_search(each, keep)
        assert torch.equal(matches[image].cpu(), expected[0][3:])
        assert_close(distances[image], expected[1][3:], TOLERANCE[dtype])


def test_infinite_and_nan_distances_come_last(search_kernel):
    points = torch.zeros(1, 2, 40)
    points[0, 1, 1:30] = torch.tensor([torch.inf, torch.nan, 1e30]).repeat(10)[:29]
    start = torch.zeros(1, 40, dtype=torch.int64)
    matches, _ = ops.pruned_search(points.to(search_kernel), start.to(search_kernel), 0, [39, 11])
    assert matches[0, 0].tolist() == [1, *range(30, 40)]
    assert 0 <= matches.min() <= matches.max() < 40


def test_opcheck(device):
    arguments = (
        rand(1, 3, 9).to(device),
        torch.zeros(1, 9, dtype=torch.int64, device=device),
        0,
        [8, 4],
    )
    assert set(
        torch.library.opcheck(torch.ops.torch_nlm.pruned_search.default, arguments).values()
    ) == {"SUCCESS"}
