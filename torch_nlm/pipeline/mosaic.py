"""A sample of one large image that keeps its layout, so that a map of its noise can be measured."""

import itertools
import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch.nn.functional import adaptive_avg_pool2d

from ..core.batch import ImageBatch, Placement
from ..core.sampling import even_spans
from ..core.sliding import SPACE
from ..noise.estimate import NoiseEstimate
from .pool import Crop, Pool, as_tileable

# By the number of spatial axes, these are the most crops along each axis, and their sides.
_MOST_CROPS = {2: (1, 16, 16), 3: (2, 8, 8)}
_CROP_SIDES = {2: (1, 64, 64), 3: (16, 32, 32)}


class Mosaic(NamedTuple):
    """Evenly spaced crops of an image, side by side. A short axis is taken whole.

    `counts` are the numbers of crops along the depth, the rows and the columns of an image of this
    `size`.
    """

    batch: ImageBatch
    counts: tuple[int, ...]
    size: tuple[int, ...]

    @classmethod
    def of(cls, pool: Pool, device: torch.device | None) -> "Mosaic":
        """Sample the pool's only image. With many channels there are fewer crops."""
        assert pool.only_image is not None
        (size, read), dims = pool.only_image, pool.dims
        deep, *in_plane = _MOST_CROPS[dims]
        most = deep, *(math.ceil(each * pool.fraction() ** 0.5) for each in in_plane)
        spans = list(map(even_spans, size, most, _CROP_SIDES[dims]))
        counts = tuple(map(len, spans))
        crops = read(Crop(0, region) for region in itertools.product(*spans))
        grid = torch.stack(list(crops)).unflatten(0, counts).permute(3, 0, 4, 1, 5, 2, 6)
        batch = as_tileable(grid.flatten(5).flatten(3, 4).flatten(1, 2)[None].to(device), dims)
        return cls(replace(batch, placement=Placement((0, 0), batch.image.shape[3:])), counts, size)

    def without_seams(self) -> ImageBatch:
        """Mask the edges between the crops. A filter that was fitted to them would lose 1 dB."""
        image, valid = self.batch.image, self.batch.valid
        valid = torch.ones_like(image[:, :1]) if valid is None else valid.clone()
        for axis, count in zip(SPACE, self.counts, strict=True):
            side = image.shape[axis] // count
            valid.movedim(axis, 0)[side::side] = 0
        return self.batch.masked(valid)

    def for_whole_image(self, noise: NoiseEstimate) -> NoiseEstimate:
        """Average the map over each crop, since its finer detail doesn't hold between them."""
        cells = zip(self.counts[1:], noise.log_map.shape[1:], strict=True)
        rows, columns = (count if count > 1 else length for count, length in cells)
        return replace(
            noise, log_map=adaptive_avg_pool2d(noise.log_map.exp(), (rows, columns)).log()
        )
