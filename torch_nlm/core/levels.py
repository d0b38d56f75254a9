"""The fast and balanced quality levels: an expansion, weighed per channel and class of structure.

Fast uses weights fitted on training images. Balanced starts from such weights and lets SURE move
them, as far as the image gives evidence.
"""

import torch
from torch import Tensor

from . import probe, rules, sure
from .channels import Rotation, unrotated
from .expansion import DESIGNS, Expansion, Terms
from .frame import Frame, Region
from .plan import Plan

# The pull toward the fitted weights, in noise variances: a constant, and a part per pixel that
# stands for the error of the noise model.
PRIOR, PRIOR_PER_PIXEL = 80.0, 5e-4

_ALL = (slice(None),) * 5


def plan(frame: Frame, quality: str, *, include_input: bool = True) -> Plan:
    if frame.image.shape[1] == 1:
        return decorrelated_plan(frame, quality, include_input)
    rotation = Rotation.of(frame)
    rotated = rotation.apply(frame)
    return unrotated(frame, rotation, rotated, decorrelated_plan(rotated, quality, include_input))


def decorrelated_plan(frame: Frame, quality: str, include_input: bool = True) -> Plan:
    expand = Expansion(frame, DESIGNS[quality, frame.dims], include_input=include_input)
    weights, terms = _prior(frame, quality), None
    shares = weights.new_full(weights.shape[:3], 1 / weights.shape[2])
    if quality == "balanced" and frame.exact_noise:
        if sure.fits_at_once(frame):
            terms = expand(frame)
            sums = _moments(frame, expand, terms, _ALL)
        else:
            sums = sure.accumulate(
                frame, expand.reach, lambda part, inner: _moments(part, expand, expand(part), inner)
            )
        weights, shares = _refined(weights, *sums[:4]), sums[4] / sums[3][..., None].clamp_min(1)

    def finish(part: Frame, found: Terms) -> Tensor:
        output = found.combined(part.local_images(weights).to(part.image.dtype))
        return torch.where(part.noise > 0, output, part.image)

    mean = (shares[..., None] * weights).sum(2).mean(1)
    rest = 1 - mean.sum(-1, keepdim=True)
    report = (
        torch.cat([mean, rest], -1) if include_input else mean + rest * _pilot_shares(expand, mean)
    )
    known = None if terms is None else finish(frame, terms)
    return Plan(
        lambda part: [finish(part, expand(part))], expand.reach, None, {"weights": report}, known
    )


def role(dims: int, channels: int, channel: int) -> str:
    """Channels of one role share their fitted weights."""
    if dims == 3:
        return "volume"
    return "grey" if channels == 1 else "chroma" if channel else "luma"


def _prior(frame: Frame, quality: str) -> Tensor:
    """(B, C, classes, members), in float64."""
    batch, channels = frame.image.shape[:2]
    tables = [
        rules.fitted_weights(f"{quality} {role(frame.dims, channels, c)}") for c in range(channels)
    ]
    weights = torch.tensor(tables, dtype=torch.float64).to(frame.image.device, non_blocking=True)
    return weights.expand(batch, -1, -1, -1)


def _pilot_shares(expand: Expansion, like: Tensor) -> Tensor:
    count = sum(len(spec.members) for spec in expand.design.passes)
    return (torch.arange(like.shape[-1], device=like.device) < count) / count


def inner_products(a: Tensor, b: Tensor) -> Tensor:
    """Of (B, C, m, ...) with (B, C, n, ...), as float64 (B, C, m, n), summed in short runs."""
    a, b, run = a.flatten(3), b.flatten(3), 2**14
    if torch.compiler.is_compiling():
        return a.double() @ b.double().mT
    return (
        torch.stack([p @ q.mT for p, q in zip(a.split(run, -1), b.split(run, -1), strict=True)])
        .double()
        .sum(0)
    )


def gram_matrix(steps: Tensor, classes: Tensor) -> Tensor:
    """Of the products of every class with every step, class by class."""
    steps, classes = steps.flatten(3), classes.flatten(3)
    run = steps.shape[-1] if torch.compiler.is_compiling() else 2**13
    grams = []
    for step, share in zip(steps.split(run, -1), classes.split(run, -1), strict=True):
        products = (share[:, :, :, None] * step[:, :, None]).flatten(2, 3)
        grams.append(products @ products.mT)
    return torch.stack(grams).double().sum(0)


def _moments(frame: Frame, expand: Expansion, terms: Terms, inner: Region) -> list[Tensor]:
    """Per image and channel: SURE's Gram matrix and target, the noise energy, the number of
    pixels, and how many fall in each class."""
    with torch.no_grad():
        moved, factor = probe.nudged(frame)
        after = expand(moved)
        valid = torch.ones_like(frame.image[:, :1]) if frame.valid is None else frame.valid
        variance = (frame.noise.square() * valid).expand_as(frame.image)

        def inside(x: Tensor) -> Tensor:
            return x[(slice(None),) * 3 + inner[2:]]

        def against(found: Terms, plane: Tensor) -> Tensor:
            return inner_products(inside(found.classes * plane[:, :, None]), inside(found.steps))

        # Stein: a term's product with the noise is, on average, sigma^2 times its divergence.
        weighted = variance * factor
        target = against(terms, weighted + (frame.image - terms.base) * valid) - against(
            after, weighted
        )
        classes = inside(terms.classes * valid[:, :, None])
        counts = classes.flatten(3).sum(-1, dtype=torch.float64)
        energy = inside(variance[:, :, None]).flatten(2).sum(-1, dtype=torch.float64)
        return [
            gram_matrix(inside(terms.steps), classes),
            target.flatten(2),
            energy,
            counts.sum(-1),
            counts,
        ]


def _refined(prior: Tensor, gram: Tensor, target: Tensor, noise: Tensor, count: Tensor) -> Tensor:
    """The weights that minimise SURE plus a penalty for leaving the prior."""
    floor = 1e-6 * gram.diagonal(dim1=-2, dim2=-1).mean(-1) + 1e-100
    ridge = (noise * (PRIOR / count.clamp_min(1) + PRIOR_PER_PIXEL) + floor)[..., None]
    system = gram + torch.diag_embed(ridge.expand_as(target))
    fitted, kept = torch.linalg.solve(
        system, torch.stack([target, ridge * prior.flatten(2)], -1)
    ).unbind(-1)
    return (sure.within_noise(fitted, target, noise) + kept).view(prior.shape)
