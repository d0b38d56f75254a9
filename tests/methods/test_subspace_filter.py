"""The subspace filter against an eigendecomposition."""

import numpy as np
import pytest
import torch
from support import randn

from torch_nlm.backends.contract import Groups
from torch_nlm.methods import subspace_filter


@pytest.mark.parametrize("rank", [0, 3])
def test_a_group_is_projected_on_its_components_above_the_noise(rank, dtype):
    """Its 20 patches, of two channels and 6x6 pixels, lie side by side."""
    count, values = 20, 72
    patches = (
        5 * randn(count, rank) @ randn(rank, values, seed=1) + randn(count, values, seed=2)
    ).double()
    left, sizes, right = np.linalg.svd((patches - patches.mean(0)).numpy(), full_matrices=False)
    expected = patches.mean(0) + torch.tensor(left[:, :rank] * sizes[:rank] @ right[:rank])

    def as_image(x):
        return x.view(count, 2, 6, 6).permute(1, 2, 0, 3).reshape(1, 2, 1, 6, -1).to(dtype)

    noisy, matches = as_image(patches), 6 * torch.arange(count).view(1, 1, -1)
    groups = Groups(noisy, noisy / 2, torch.ones_like(noisy[:, :1]), matches, (1, 6, 6))
    total, weight = subspace_filter.filter_groups(groups)
    assert (noisy / 2 + total / weight - as_image(expected)).std() < 0.05
