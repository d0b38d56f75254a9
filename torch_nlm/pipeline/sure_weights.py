"""The weights of a level: those that were fitted on training images, and how far SURE moves
them."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .. import ops
from ..core import probe
from ..core.batch import ImageBatch
from ..core.constants import cached, constant
from ..core.defaults import FITTED
from ..noise import quiet
from .blending import Terms

# The pull toward the fitted weights, in noise variances, has a constant part and a part per pixel.
# The latter stands for the error of the noise model.
PRIOR, PRIOR_PER_PIXEL = 70.0, 5e-4
# In flat areas the noise itself decides a pixel's class, which makes SURE unsteady about the
# input's weight in each. This further pull, in the same unit, makes those weights move together.
TOGETHER = 3000.0
# Matches change in jumps, which a small probe would see as huge slopes. This is in sigmas.
PROBE_STEP = 0.1
# For each free weight, this many noise variances of the gain that SURE claims are due to chance.
STEIN_SHRINKAGE = 2.0
# Underestimated noise looks like detail to SURE, so it may raise the input's weight by only this
# much.
MOST_PUT_BACK = 0.03
# The products of this many pixels stay in a CPU's cache.
_PIXELS_IN_RUN = 2**13
_PIXELS_IN_GPU_RUN = 2**11


def role(dims: int, channels: int, channel: int) -> str:
    """Name a channel's role. Channels of one role share their fitted weights."""
    if dims == 3:
        return "volume"
    return "grey" if channels == 1 else "chroma" if channel else "luma"


def prior(batch: ImageBatch, quality: str) -> Tensor:
    """Return the fitted (B, C, classes, members) weights, in the widest type."""
    batch_size, channels = batch.image.shape[:2]
    roles = [role(batch.dims, channels, channel) for channel in range(channels)]
    tables = [FITTED["levels"][f"{quality} {each}"] for each in roles]
    device, numbers = batch.image.device, tuple(tuple(map(tuple, table)) for table in tables)
    return constant(device, ops.widest_type(device), numbers).expand(batch_size, -1, -1, -1)


def inner_products(a: Tensor, b: Tensor) -> Tensor:
    """Multiply (B, C, m, ...) by (B, C, n, ...) into (B, C, m, n).

    Short runs keep the sums accurate.
    """
    a, b, run = a.flatten(3), b.flatten(3), 2**14
    if torch.compiler.is_compiling():
        return a.double() @ b.double().mT if a.is_cpu else ops.widened(a @ b.mT)
    if not a.is_cpu:
        return ops.widened((_runs(a) @ _runs(b).mT).sum(2))
    runs = zip(a.split(run, -1), b.split(run, -1), strict=True)
    return torch.stack([p @ q.mT for p, q in runs]).double().sum(0)


def gram_matrix(steps: Tensor, classes: Tensor) -> Tensor:
    """Return the Gram matrix of the products of every class with every step."""
    steps, classes = steps.flatten(3), classes.flatten(3)
    if torch.compiler.is_compiling():
        return ops.widened(_gram_of_run(steps, classes))
    if not steps.is_cpu:
        return ops.widened(_gram_of_run(_runs(steps), _runs(classes)).sum(2))
    at_once = max(1, _PIXELS_IN_RUN // steps.shape[-1])
    grams = []
    for images in zip(steps.split(at_once), classes.split(at_once), strict=True):
        runs = zip(*(each.split(_PIXELS_IN_RUN, -1) for each in images), strict=True)
        grams.append(ops.widened(torch.stack([_gram_of_run(*run) for run in runs])).sum(0))
    return torch.cat(grams)


def _gram_of_run(steps: Tensor, classes: Tensor) -> Tensor:
    products = (classes[..., None, :] * steps[..., None, :, :]).flatten(-3, -2)
    return products @ products.mT


def _runs(x: Tensor) -> Tensor:
    """Cut (B, C, m, pixels) into (B, C, runs, m, pixels of a run), and fill the last with zeros.

    cuBLAS gives each small product to one multiprocessor, however long its sums are.
    """
    length = min(x.shape[-1], _PIXELS_IN_GPU_RUN)
    x = pad(x, [0, -x.shape[-1] % length]) if x.shape[-1] % length else x
    return x.unflatten(-1, (-1, length)).transpose(2, 3).contiguous()


class Moments(NamedTuple):
    """SURE's Gram matrix and target, the noise's energy and each class's count, per image and
    channel."""

    gram: Tensor
    target: Tensor
    noise: Tensor
    class_counts: Tensor


@torch.no_grad()
def moments(batch: ImageBatch, expand: Callable[[ImageBatch], Terms], terms: Terms) -> Moments:
    """Take SURE's sums. `terms` must be `expand(batch)`."""
    moved, factor = probe.nudged(batch, PROBE_STEP)
    valid = quiet.counted(batch).valid
    assert valid is not None
    variance = (batch.sigma.square() * valid).expand_as(batch.image)

    def against(plane: Tensor, steps: Tensor, classes: Tensor) -> Tensor:
        return inner_products(classes * plane[:, :, None], steps)

    # By Stein's lemma, a term's product with the noise is on average sigma^2 times its divergence.
    weighted = variance * factor
    from_base = (batch.image - terms.base) * valid
    after = against(weighted, *expand(moved).steps_and_classes())
    steps, classes = terms.steps_and_classes()
    target = against(weighted + from_base, steps, classes) - after
    classes = classes * valid[:, :, None]
    counts = ops.widened(classes.flatten(3).sum(-1))
    sums = (
        gram_matrix(steps, classes),
        target.flatten(2),
        ops.widened(variance.flatten(2).sum(-1)),
        counts,
    )
    return Moments(*(each.detach() for each in sums))


@cached
def _apart(device: torch.device, classes: int, members: int) -> Tensor:
    """Return the quadratic form that gives the spread of the classes' total weights."""
    of_class = torch.arange(classes * members, device=device) // members
    return (of_class[:, None] == of_class).double() - 1 / classes


def refined(start: Tensor, found: Moments, *, holds_total: bool) -> Tensor:
    """Return the weights that minimise SURE plus a penalty for leaving `start`.

    With `holds_total`, their total falls by at most `MOST_PUT_BACK`, on average over the pixels.
    """
    gram, target, noise, class_counts = map(ops.in_float64, found)
    variance = noise / class_counts.sum(-1).clamp_min(1)
    floor = 1e-6 * gram.diagonal(dim1=-2, dim2=-1).mean(-1) + 1e-100
    ridge = (variance * PRIOR + noise * PRIOR_PER_PIXEL + floor)[..., None]
    apart = variance[..., None, None] * _apart(gram.device, *start.shape[2:])
    pull = torch.diag_embed(ridge.expand_as(target)).add(apart, alpha=TOGETHER)
    inverse, is_solved = ops.inverse_of_definite(gram + pull)
    before = ops.in_float64(start.flatten(2))

    def times(matrix: Tensor, vector: Tensor) -> Tensor:
        return (matrix @ vector[..., None])[..., 0]

    move = (
        probe.within_noise(times(inverse, target), target, noise)
        + times(inverse, times(pull, before))
        - before
    )
    if holds_total:
        # Whatever falls further is undone by the move that costs least.
        fractions = class_counts / class_counts.sum(-1, keepdim=True).clamp_min(1)
        fractions = fractions[..., None].expand(start.shape).flatten(2)
        cheapest = times(inverse, fractions)
        too_far = ((fractions * move).sum(-1) + MOST_PUT_BACK).clamp_max(0)
        move = (
            move
            - cheapest * (too_far / (fractions * cheapest).sum(-1).clamp_min(1e-300))[..., None]
        )
    # As in James-Stein shrinkage, a move that claims no more than chance would give is not made.
    claimed = (move * (target - times(gram, before))).sum(-1)
    by_chance = STEIN_SHRINKAGE * variance * (inverse * gram).sum((-2, -1))
    fraction = (1 - by_chance / claimed.clamp_min(1e-300)).clamp_min(0) * is_solved
    return (before + fraction[..., None] * move).view(start.shape).to(start)
