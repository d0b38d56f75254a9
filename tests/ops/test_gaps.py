"""Filling in invalid pixels, against the definition."""

import itertools

from support import assert_close, rand

from torch_nlm.core.sliding import fill_gaps


def test_gaps_take_the_mean_around_them(search_kernel, dtype):
    valid = (rand(3, 1, 2, 6, 70, seed=1) > 0.5).double()
    valid[0, :, :, :, :6], valid[2] = 0, 0
    given = rand(3, 2, 2, 6, 70)
    image = given * valid
    expected = image.clone()
    for b, z, y, x in itertools.product(*map(range, (2, 2, 6, 70))):
        near = (b, slice(None), z, slice(max(0, y - 1), y + 2), slice(max(0, x - 2), x + 3))
        if not valid[b, 0, z, y, x]:
            among = near if valid[near].any() else (b,)
            expected[b, :, z, y, x] = image[among].flatten(1).sum(1) / valid[among].sum()
    actual = fill_gaps(given.to(search_kernel, dtype), valid.to(search_kernel, dtype), (0, 1, 2))
    assert_close(actual, expected, 1e-6)
