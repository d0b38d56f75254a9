"""The steps of the one call that have kernels of their own, against their definitions in NumPy."""

import numpy as np
import oracle
import pytest
import support
import torch
from ops.test_resizing import enlarging, halving
from scipy import fft, ndimage
from support import TOLERANCE, assert_close, rand

from torch_nlm.core.batch import ImageBatch
from torch_nlm.methods.pyramid import Band, faded
from torch_nlm.methods.range_filter import RangeFilter
from torch_nlm.noise import measures
from torch_nlm.pipeline.blending import CLASSES, Terms
from torch_nlm.pipeline.designs import Design, NLMPass
from torch_nlm.pipeline.expansion import Expansion

SIZES = [(1, 11, 37), (3, 4, 5), (1, 1, 2)]


def randn(*shape, seed=0):
    return support.randn(*shape, seed=seed).double()


def make_batch(image, sigma, like, valid=None, dims=2):
    valid, sigma = (None if each is None else each.to(*like) for each in (valid, sigma))
    return ImageBatch(image.to(*like), torch.ones(()).to(*like), valid, dims, like[1], sigma)


def levels(size, *, is_map):
    """For two images. Part of the second has no noise."""
    sigma = 0.1 + 0.2 * rand(2, 1, *(size if is_map else (1, 1, 1)), seed=9)
    sigma[1, ..., 0] = 0
    return sigma


def box_mean(x, sides):
    """Over the part of each box that lies in the image."""
    mean, share = (
        ndimage.uniform_filter(each.numpy(), (1, 1, *sides), mode="constant")
        for each in (x, torch.ones_like(x))
    )
    return torch.from_numpy(mean / share)


@pytest.mark.parametrize("size", [(1, 37, 70), *SIZES[1:]], ids=str)
@pytest.mark.parametrize(("channels", "is_masked"), [(1, False), (4, True)])
def test_the_first_pass(kernel, dtype, size, channels, is_masked):
    image, sigma = rand(2, channels, *size), levels(size, is_map=False)
    basis = 0.1 * randn(2, 5, min(channels, 3), 1, 3, 3, seed=1)
    valid = (rand(2, 1, *size, seed=2) > 0.2).double() if is_masked else None
    members = ((5, 1.0), (3, 1.5))
    design = Design(NLMPass(3, (5, 5), 3, members), range_filters=(RangeFilter(3, 1, 1.0),))
    frame = make_batch(image, sigma, (kernel, dtype), valid)
    terms = Expansion(design, 2, basis.to(kernel, dtype), include_input=False).terms(frame, None)

    features = oracle.patches(image[0, :3], (1, 3, 3)).flatten(1) @ basis[0].flatten(1).T
    values, means = image[0].flatten(1), []
    for (side, strength), actual in zip(members, terms.outputs, strict=False):
        decay, own_valid = 1 / (5 * (strength * sigma[0]) ** 2), valid[0] > 0 if is_masked else None
        weights, index = oracle.pair_weights(
            features, size, (1, side, side), decay, own_valid, (1, 3, 3)
        )
        means.append((values + (values[:, index] * weights).sum(-1)) / (1 + weights.sum(-1)))
        assert_close(actual[0].flatten(1), means[-1], TOLERANCE[dtype])
        assert torch.equal(actual[1], frame.image[1])
    assert_close(terms.pilot[0].flatten(1), sum(means) / 2, TOLERANCE[dtype])


@pytest.mark.parametrize("size", SIZES, ids=str)
@pytest.mark.parametrize(("is_map", "includes_input"), [(False, True), (True, False)])
def test_blending(kernel, dtype, size, is_map, includes_input):
    # Detail from far below the noise to far above it, so that every class has pixels.
    pilot = rand(2, 2, *size) * torch.logspace(-2, 0.5, size[2])
    image, *outputs = (pilot + 0.2 * randn(2, 2, *size, seed=seed) for seed in (1, 2, 3))
    sigma, weights = levels(size, is_map=is_map), rand(2, 2, 3, 4, seed=4) - 0.3
    dims, like = 3 if size[0] > 1 else 2, (kernel, dtype)
    given = tuple(each.to(*like) for each in outputs)
    terms = Terms(make_batch(image, sigma, like, dims=dims), given, pilot.to(*like), includes_input)

    box = (3 if dims == 3 else 1, 3, 3)
    detail = (pilot - box_mean(pilot, box)) / sigma.clamp_min(1e-12)
    energies = detail.square().clamp_max(1e8).numpy()
    ones = np.ones((1, 1, *box))
    sums = (ndimage.correlate(each, ones, mode="constant") for each in (energies, energies**0))
    energy = torch.from_numpy(np.divide(*sums))
    blurs = [pilot + (box_mean(x, box) - pilot) / (1 + energy) for x in (image, pilot)]
    base = image if includes_input else pilot
    steps = torch.stack([*outputs, *blurs]) - base
    level = energy.clamp_min(1e-6).log().numpy()
    classes = torch.tensor(np.stack([np.interp(level, CLASSES, one) for one in np.eye(3)]))
    mixed = base + torch.einsum("kbczyx,bckm,mbczyx->bczyx", classes, weights, steps)
    expected = torch.where(sigma == 0, image, mixed)
    assert_close(terms.combined(weights.to(*like)), expected, TOLERANCE[dtype])


def in_bands(block, edges):
    """The DCT's coefficients, in a list for each band."""
    radius = np.hypot(*np.indices(block.shape))
    coefficients, band = fft.dctn(block, norm="ortho"), np.digitize(radius, edges)
    return [coefficients[band == b + 1] for b in range(len(edges))]


def measures_of(block):
    """Of a transposed block, as their order has it."""
    squares, (rows, columns) = (
        fft.dctn(block - block.mean(), norm="ortho") ** 2,
        np.indices((16, 16)),
    )
    band = np.digitize(np.hypot(rows, columns), measures.BAND_EDGES)
    across, down = 2.5 * rows < columns, 2.5 * columns < rows
    spans = [np.digitize(axis, measures.AXIS_EDGES) for axis in (columns, rows)]
    whole, standard = in_bands(block, measures.BAND_EDGES), (block - block.mean()) / block.std()
    steps = abs(np.concatenate([np.diff(block, axis=axis).ravel() for axis in (0, 1)]))

    def in_parts(count, edges):
        parts = [part for rows in np.vsplit(block, count) for part in np.hsplit(rows, count)]
        return [each**2 for part in parts for each in in_bands(part, edges)]

    samples = [
        [each**2 for each in whole],
        [abs(each) for each in whole],
        [
            squares[way & (band == b)]
            for way in (across, down, ~(across | down))
            for b in (3, 4, 5, 6)
        ],
        [squares[(span == s) & (band > 0)] for span in spans for s in range(1, 6)],
        in_parts(2, (0.5, 2.5, 4.5, 7.0)),
        in_parts(4, measures.CELL_EDGES),
        [steps > 0, steps, steps**2],
        [standard**3, standard * abs(standard), abs(standard)],
    ]
    return [[each.mean() for each in kind] for kind in samples]


@pytest.mark.parametrize("count", [1, 19])
def test_block_measures(kernel, dtype, count):
    blocks = 100 + (4 * rand(2, count, 16, 16) ** 3).round().cumsum(-1) / 4
    actual = measures.Measures.of(measures.measure_blocks(blocks.to(kernel, dtype)))
    expected = zip(*(measures_of(block.T) for block in blocks.flatten(0, 1).numpy()), strict=True)
    for got, want in zip(actual, expected, strict=True):
        want = torch.tensor(want).view(2, count, -1).movedim(-1, 0)
        torch.testing.assert_close(got.cpu().double(), want, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("size", SIZES, ids=str)
@pytest.mark.parametrize("kind", ["finest", "middle", "rest", "by channel"])
def test_fading_a_band(kernel, dtype, size, kind):
    picture = rand(2, 2, *size)
    variance = levels(size, is_map=kind == "middle").square()
    variance = torch.cat([variance, 4 * variance], 1) if kind == "by channel" else variance
    smaller = halving(size[1]) @ picture @ halving(size[2]).T
    coarser, blur = 0.1 * rand(*smaller.shape, seed=1), rand(2, 1, 1, 1, 1, seed=2)
    band = {
        "finest": Band(picture, None, None, variance, blur, 2.0, -0.5, subtracts=True),
        "middle": Band(picture, smaller, coarser, variance, None, 2.0, 0.0),
        "rest": Band(picture, None, coarser, variance, None, 0.0, 0.0, subtracts=True),
        "by channel": Band(picture, smaller, None, variance, blur, 2.0, 0.3),
    }[kind]
    actual = faded(Band(*(x.to(kernel, dtype) if torch.is_tensor(x) else x for x in band)))

    def enlarged(x):
        return enlarging(size[1]) @ x @ enlarging(size[2]).T

    faint = 0 if band.coarser is None else enlarged(coarser)
    if band.limit:
        smooth = box_mean(picture, (1, 3, 3)) if kind == "finest" else enlarged(smaller)
        detail = (picture - smooth) * (variance > 0)
        energy = box_mean((detail.square() / variance).nan_to_num().mean(1, True), (1, 5, 5))
        limit = band.limit * torch.exp(band.by_blur * blur**2)
        faint = faint + detail / (1 + (energy / limit) ** 2)
    expected = picture - faint * (variance > 0) if band.subtracts else faint
    assert_close(actual, expected, TOLERANCE[dtype])
