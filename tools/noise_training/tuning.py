"""The loss of the tuning head, which is the error of the filter's real results.

Each picture is denoised at every factor on sigma. What the linear filter adds to a
result is linear in their weights, so a Gram matrix gives the error for any of those.
"""

import math
from dataclasses import replace

import torch
from torch.nn.functional import binary_cross_entropy_with_logits as cross_entropy

from torch_nlm.methods.pyramid import larger
from torch_nlm.noise import Auto, reading
from torch_nlm.noise.network import FACTORS
from torch_nlm.pipeline import run
from torch_nlm.pipeline.base import Context, Settings
from torch_nlm.pipeline.transforms import linear

from .pictures import AXES

# An error counts as at least this many squared grey levels, plus this fraction of the input's.
_LEAST_ERROR, _LEAST_FRACTION = 0.1, 0.001
# A clean picture may change by about this many grey levels.
_UNSEEN = 1.5
# These prices are in dB: for a sigma that is not the measured one, for the linear filter's time,
# and for each unit of weight.
_PRICE_OF_FACTOR, _PRICE_OF_TIME, _PRICE_OF_WEIGHT = 0.06, 0.08, 0.01
_JITTER = 0.1


def examples(pictures, networks):
    batch, scored = pictures.batch, pictures.scored / pictures.grey_level
    scored = scored if batch.valid is None else scored * batch.valid
    noise, read = reading.read(batch, AXES, networks, True, True)
    grams = []
    for factor in FACTORS:
        context = Context(Settings(Auto(), "balanced"))
        context.set_noise(replace(noise, sigma_factor=torch.full_like(noise.error, factor)))
        noisy, corrections = run.correct(batch, context)
        white, whitening = run.whiten(noisy, context)
        output = run.invert(whitening, run.filter_white_noise(white, context), context)
        terms = _changes(whitening[0].after, output)
        result = run.invert(corrections, run.check(noisy, output.clone(), context), context)
        terms = (torch.stack([result - pictures.clean, *terms], 2) * scored[:, :, None]).flatten(3)
        grams.append(terms @ terms.mT / terms.shape[-1])
    return {
        "summary": read.summary,
        "usable": read.present,
        "grams": torch.stack(grams, 2).nan_to_num(1e12).clamp(-1e12, 1e12),
        "before": ((noisy.image - pictures.clean) * scored)
        .square()
        .mean((2, 3, 4))
        .clamp_max(1e12),
        "is_clean": pictures.are("clean"),
        "contents": pictures.contents(),
    }


def _changes(batch, output):
    """Return what each weight would add: first those that drop, and then those that put back."""
    dropped, restored, sizes = [], [], []
    for octave, band in enumerate(linear.bands(batch, output)):
        both = torch.cat(band, 1)
        for like in reversed(sizes):
            both = larger(both, like, batch.dims)
        sizes += [band[0]] * (octave > 0)
        dropped.append(-both.chunk(2, 1)[0])
        restored.append(both.chunk(2, 1)[1])
    return [*dropped, *restored]


def _clamped(x):
    """Clamp from 0 to 1, but let a little of the gradient through."""
    return x.clamp(0, 1).detach() + torch.where((x > 0) & (x < 1), 1, 0.1) * (x - x.detach())


def _errors(batch, weights):
    """Return the (B, C, factors) mean square error for (B, C, weights)."""
    weights = torch.cat([torch.ones_like(weights[..., :1]), weights], -1)
    errors = torch.einsum("bci,bcfij,bcj->bcf", weights, batch["grams"], weights)
    return _with_floor(batch, errors.clamp_min(0))


def _with_floor(batch, errors):
    least = torch.where(batch["is_clean"], _UNSEEN**2, _LEAST_ERROR).view(-1, 1, 1)
    return errors + least + _LEAST_FRACTION * batch["before"][..., None]


def _decibels(errors):
    """Average over the channels, so that a faint one counts nearly in full."""
    return 5 * (errors.log10().mean(1) + errors.mean(1).log10())


def loss(head, batch):
    summary = batch["summary"]
    jitter = _JITTER * torch.randn(summary[:, :1].shape, generator=batch["generator"])
    chosen = head(summary + jitter, batch["usable"])
    raw = chosen.linear().flatten(2)
    plain, blurred = _errors(batch, 0 * raw.detach()), _errors(batch, _clamped(raw))
    before = _decibels(_with_floor(batch, batch["before"][..., None]))
    by_hand = _decibels(plain).amin(-1, keepdim=True).minimum(before)
    untuned = _decibels(plain)[:, FACTORS.index(1), None]
    prices = _PRICE_OF_FACTOR * torch.tensor([factor != 1 for factor in FACTORS])
    odds, belief = chosen.factors[:, 0].softmax(-1), reading.BELIEF.at(chosen.is_linear.detach())

    def cost(errors):
        """Falling short counts more than a gain does, and harm counts most.

        A clean photograph looks like one with faint noise, so it counts only against smoothing.
        """
        error = _decibels(errors)
        shortfall = error - by_hand
        each = shortfall + 0.5 * (shortfall - 0.5).relu() + 3 * (error - before + 0.1).relu()
        each = torch.where(batch["is_clean"][:, None], 4 * (error - untuned).relu(), each)
        return (odds * (each + prices)).sum(-1)

    with torch.no_grad():
        gains = 10 * (odds[:, None] * (plain / blurred).log10()).sum(-1, keepdim=True)
        earned = torch.where(batch["is_clean"].view(-1, 1, 1), gains.clamp_max(0), gains)
        earned = earned - _PRICE_OF_TIME
        shortfall = (odds * (_decibels(plain.lerp(blurred, belief)) - by_hand)).sum(-1)
        falls_short = ((shortfall > 1) & ~batch["is_clean"]).float()
    decision = cross_entropy(
        chosen.is_linear, (earned > 0).float(), earned.abs().clamp_max(3), reduction="none"
    )
    outside = (raw - raw.clamp(-0.3, 1)).square()
    terms = [
        cost(plain.lerp(blurred, 0.25 + 0.75 * belief)),
        (_PRICE_OF_WEIGHT * raw.relu() + 0.1 * outside).sum(-1).mean(-1),
        0.3 * decision.mean((1, 2)),
        0.3 * cross_entropy(chosen.falls_short.flatten(), falls_short, reduction="none"),
        # This keeps the odds from hardening, so that the factor changes smoothly with the image.
        0.02 * (odds * chosen.factors[:, 0].log_softmax(-1)).sum(-1) / math.log(len(FACTORS)),
    ]
    return sum(terms).mean()
