"""Samples of an image, against slices of it."""

import pytest
import torch
from support import rand

from torch_nlm.core.sampling import at_places, sample_patches

VOLUME = rand(2, 3, 6, 11, 13)
LAYOUTS = {
    "contiguous": VOLUME,
    "channels last": VOLUME.contiguous(memory_format=torch.channels_last_3d),
    "cropped": VOLUME[:, :, 1:, 2:, :-1],
    "every other slice": VOLUME[:, :, ::2],
    "transposed": VOLUME.mT,
    "expanded": VOLUME[:, :, :1, :, :1].expand_as(VOLUME),
    "one slice": VOLUME[:, :, 3:4],
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_places_are_those_of_the_flattened_image(layout):
    x = LAYOUTS[layout]
    places = (rand(4, 25, seed=1) * x[0, 0].numel()).long()
    assert torch.equal(at_places(x, places), x.contiguous().flatten(2)[:, :, places])


@pytest.mark.parametrize("patch", [(1, 1, 1), (1, 3, 4), (2, 3, 2), (1, 1, 13)])
def test_a_sample_that_is_large_enough_holds_every_patch(patch):
    every = VOLUME.unfold(2, patch[0], 1).unfold(3, patch[1], 1).unfold(4, patch[2], 1)
    assert torch.equal(sample_patches(VOLUME, patch, 10**6), every.flatten(5).flatten(2, 4).mT)
