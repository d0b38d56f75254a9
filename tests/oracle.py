"""The definitions, written out in float64 with no regard for speed. Imports nothing of torch_nlm.

Images are (C, H, W) or (C, D, H, W). Everything is torch code, so autograd can differentiate it.
"""

import itertools
import math

import numpy as np
import torch


def per_axis(size, dims):
    return tuple(size) if isinstance(size, (tuple, list)) else (size,) * dims


def positions(size):
    return torch.tensor(list(itertools.product(*map(range, size))))


def patches(image, patch, *, padded=False):
    """(pixels, C, patch pixels), mirrored as numpy.pad does it unless already padded."""
    patch = per_axis(patch, image.ndim - 1)
    index = np.arange(image[0].numel()).reshape(image.shape[1:])
    if not padded:
        index = np.pad(index, [(side // 2,) * 2 for side in patch], mode="reflect")
    windows = np.lib.stride_tricks.sliding_window_view(index, patch).reshape(-1, math.prod(patch))
    return image.double().flatten(1)[:, torch.tensor(windows)].transpose(0, 1)


def neighbours(size, offsets):
    """(pixels, offsets): each neighbour's flat index, and whether it is inside the image."""
    there = positions(size)[:, None] + offsets
    inside = ((there >= 0) & (there < torch.tensor(size))).all(-1)
    strides = torch.tensor([math.prod(size[axis + 1 :]) for axis in range(len(size))])
    return (there * strides).sum(-1) * inside, inside


def box(sides):
    return positions(sides) - torch.tensor(sides) // 2


def pair_weights(features, size, search, decay, valid=None, aggregate=1):
    """(pixels, offsets) weights of exp(-decay * squared distance), and the neighbours' indices.

    The pixel itself, and pairs with a missing or invalid pixel, weigh zero.
    """
    offsets = box(per_axis(search, len(size)))
    index, present = neighbours(size, offsets)
    present &= offsets.any(-1)
    if valid is not None:
        present &= valid.flatten()[:, None] & valid.flatten()[index]
    distances = torch.stack([(features[k] - features).square().sum(-1) for k in index.T], 1)
    weights = torch.exp(-distances * torch.as_tensor(decay, dtype=torch.float64).reshape(-1, 1))
    cover, covered = neighbours(size, box(per_axis(aggregate, len(size))))
    return ((weights * present)[cover] * covered[..., None]).mean(1) * present, index


def gaussian_taps(patch):
    spread = torch.tensor([max(side - 1, 1) / 4 for side in patch], dtype=torch.float64)
    taps = torch.exp(-0.5 * (box(patch) / spread).square().sum(-1))
    return taps / taps.mean()


def james_stein(noisy, estimate, sigma, block=None, cap=1.0):
    size = noisy.shape[1:]
    energy = ((noisy.double() - estimate) / sigma).square().sum(0).flatten()
    if block is None:
        energy, count = energy.sum(), torch.tensor(noisy.numel())
    else:
        index, inside = neighbours(size, box(per_axis(block, len(size))))
        energy, count = (
            (energy[index] * inside).sum(1).view(size),
            len(noisy) * inside.sum(1).view(size),
        )
    share = (1 - (count - 2).clamp_min(0) / energy.clamp_min(1e-300)).clamp(0, cap)
    return (1 - share) * estimate + share * noisy


def nlm(
    image,
    patch,
    search,
    h,
    *,
    center="one",
    sigma=None,
    basis=None,
    guide=None,
    gaussian=False,
    aggregate=1,
    valid=None,
):
    """`h` is a number or a map of the image's size."""
    size = image.shape[1:]
    features = patches(image if guide is None else guide, patch)
    if gaussian:
        features = features * gaussian_taps(per_axis(patch, len(size))).sqrt()
    features = features.flatten(1) if basis is None else features.flatten(1) @ basis.double().T
    h = torch.as_tensor(h, dtype=torch.float64).flatten()
    weights, index = pair_weights(
        features, size, search, 1 / (features.shape[1] * h**2), valid, aggregate
    )
    if center == "stein":
        own = torch.exp(-2 * sigma**2 / h**2)
    else:
        own = weights.amax(1) if center == "max" else float(center == "one")
    values, total = image.double().flatten(1), weights.sum(1) + own
    mean = ((weights * values[:, index]).sum(-1) + own * values) / total.clamp_min(1e-300)
    return torch.where(total > 0, mean, values).view(image.shape)


def divergence(function, image):
    """The trace of autograd's Jacobian."""
    jacobian = torch.autograd.functional.jacobian(function, image, vectorize=False)
    return jacobian.reshape(image.numel(), -1).trace()


def pruned_search(points, keep):
    """For (features, N) points, each one's surviving others and their summed squares."""
    matches, distances = [], []
    points = points.double().numpy()
    for query in range(points.shape[1]):
        others = np.delete(np.arange(points.shape[1]), query)
        for stage, count in enumerate(keep):
            squares = ((points[: stage + 1, others].T - points[: stage + 1, query]) ** 2).sum(1)
            others = np.sort(others[np.argsort(squares, kind="stable")[:count]])
        matches.append(others)
        distances.append(((points[:, others].T - points[:, query]) ** 2).sum(1))
    return torch.tensor(np.array(matches)), torch.tensor(np.array(distances))


def _patch_at(image, flat, patch):
    corner = np.unravel_index(int(flat), image.shape[1:])
    return (slice(None), *(slice(c, c + side) for c, side in zip(corner, patch, strict=True)))


def _window_around(centre, size, patch, search):
    axes = []
    for at, n, side, window in zip(
        np.unravel_index(centre, size), size, patch, search, strict=True
    ):
        window = min(window, n - side + 1)
        start = min(max(at - window // 2, 0), n - side + 1 - window)
        axes.append(range(start, start + window))
    return [int(np.ravel_multi_index(c, size)) for c in itertools.product(*axes)]


def match_patches(pilot, reference, patch, search, count, centres=None):
    """The flat corners of the patches nearest to one reference, in windows kept inside."""
    windows = [_window_around(at, pilot.shape[1:], patch, search) for at in centres or [reference]]
    corners = list(itertools.chain(*windows))
    own = pilot[_patch_at(pilot, reference, patch)].double()

    def rank(corner):
        distance = float((pilot[_patch_at(pilot, corner, patch)] - own).square().sum())
        return corner != reference, distance, corner

    return sorted(sorted(corners, key=rank)[:count])


def is_flat(pilot, variance, reference, patch, flat):
    at = _patch_at(pilot, reference, patch)
    detail = sum(np.var(channel) for channel in pilot[at].numpy())
    return bool(detail < flat * variance[at][(0, *(n // 2 for n in patch))])


def filter_groups(noisy, pilot, variance, matches, patch):
    """The mean, under a taper, of each group's Wiener estimates of each pixel, less the pilot."""
    total, weight = torch.zeros_like(pilot), torch.zeros_like(pilot[:1])
    ramps = [torch.linspace(-1, 1, n, dtype=torch.float64) * (n > 1) for n in patch]
    taper = math.prod(1 - 0.55 * t**2 for t in torch.meshgrid(*ramps, indexing="ij"))
    for group in matches:
        places = [_patch_at(pilot, corner, patch) for corner in group]
        y, z = (torch.stack([image[at].flatten() for at in places]) for image in (noisy, pilot))
        level = torch.stack([variance[at][(0, *(n // 2 for n in patch))] for at in places]).mean()
        covariance = (z - z.mean(0)).T @ (z - z.mean(0)) / len(z)
        gain = covariance @ torch.linalg.inv(
            covariance + level * torch.eye(len(covariance)).double()
        )
        mean = (y.mean(0) + z.mean(0)) / 2
        for at, estimate in zip(places, mean + (y - mean) @ gain, strict=True):
            total[at] += taper * (estimate.view(-1, *patch) - pilot[at])
            weight[at] += taper
    return total, weight
