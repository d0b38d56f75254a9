"""The truth is the variance, the bias and the skew in bins of brightness."""

import torch
from torch.nn.functional import binary_cross_entropy_with_logits

from torch_nlm.noise import blocks, level_function, reading

from .pictures import NEGLIGIBLE, Bins

# In mean log variance.
FAINTEST_MAP = 0.08
_FEWEST_IN_BIN, _LARGEST_SKEW, _SMALLEST_PILE = 40, 2.0, 0.005


def examples(pictures, networks):
    inputs = reading.nlf_inputs(pictures.sample)
    clean, noise, error, grey_level, unevenness, scored = (
        blocks.cut_blocks(getattr(pictures, name))
        for name in ("clean", "noise", "error", "grey_level", "unevenness", "scored")
    )
    by_map = unevenness.square() / unevenness.square().mean((2, 3, 4), keepdim=True)
    counted = (scored * inputs.usable[..., None, None]).flatten(2)
    bins = Bins(clean.flatten(2), inputs.knots)
    size = bins.totals(counted)

    def mean(values):
        return bins.totals(counted * values.flatten(2)) / size.clamp_min(1)

    share = mean(by_map).clamp_min(1e-6)
    variance = mean(noise.square()) / share
    negligible = mean(NEGLIGIBLE * grey_level).square() / share
    importance = (size * share.clamp_max(1)).sqrt() * (size > _FEWEST_IN_BIN)
    shift = mean(error) * pictures.is_toned.view(-1, 1, 1)
    deviation = (mean(error.square()) + negligible).sqrt().clamp_min(1e-30)
    centred = (error.flatten(2) - bins.at_pixels(mean(error))) / bins.at_pixels(deviation)
    skew = mean(centred.clamp(-8, 8) ** 3).clamp(-_LARGEST_SKEW, _LARGEST_SKEW)
    scale = inputs.statistics.reference[..., None].exp()
    log_map = by_map.mean((1, 3, 4)).log()
    return {
        "features": inputs.features.half(),
        "usable": inputs.usable,
        "bright": inputs.bright.half(),
        "near": inputs.near,
        "heights": inputs.heights,
        "at_bins": level_function.hats(mean(clean) + shift, inputs.knots),
        "variance": variance / scale,
        "negligible": (negligible / scale).clamp(1e-12, 1e12),
        "bias": (-shift / (variance + negligible).sqrt().clamp_min(1e-30)).clamp(-1, 1),
        "skew": skew,
        "importance": importance / importance.sum(-1, keepdim=True).clamp_min(1e-6),
        "reference": inputs.statistics.reference,
        "is_uneven": (log_map - log_map.mean(-1, keepdim=True)).abs().mean(-1) > FAINTEST_MAP,
        "is_lawless": pictures.are("clean", "dithered"),
        **_piles(pictures),
    }


def _piles(pictures):
    """At each end: whether pixels pile up, and whether that is because they were cut off."""
    values = pictures.frame.image - pictures.sample.level[..., None, None, None]
    is_moved = (pictures.clean + pictures.error - values).abs() > 0.6 * pictures.grey_level
    at_ends = values[..., None] == pictures.sample.ends[:, :, None, None, None]
    at_ends = at_ends * pictures.scored[..., None]
    piled, moved = (each.mean((2, 3, 4)) for each in (at_ends, at_ends * is_moved[..., None]))
    return {"is_clipped": piled > _SMALLEST_PILE, "is_cut": moved > 0.3 * piled}


def loss(network, batch):
    names = ("features", "usable", "bright", "near", "heights")
    found = network(*(batch[name].float() for name in names))
    importance, true = batch["importance"], batch["variance"]
    present = (importance.sum(-1) > 0).float()

    def at_bins(at_knots):
        return (batch["at_bins"] @ at_knots[..., None])[..., 0]

    def over_bins(x):
        return (importance * x).sum(-1)

    def over_channels(x):
        return (x * present).sum(1, keepdim=True) / present.sum(1, keepdim=True).clamp_min(1)

    # Where noise is far under that of the rest, it matters only if a grey level is smaller too.
    typical = over_bins(true / batch["negligible"]).clamp_max(1e4)[..., None]
    floor = batch["negligible"] * (1 + 0.02 * typical)
    error = (at_bins(found.log_variance.clamp(-30, 30).exp()) + floor).log() - (true + floor).log()
    # A clean or a dithered picture has no law to find: the best is an even one.
    absolute = found.log_variance + batch["reference"][..., None]
    uneven = at_bins(absolute) - over_channels(absolute.mean(-1))[..., None]
    error = torch.where(batch["is_lawless"][:, None, None], 0.3 * uneven, error)
    level = over_bins(error)
    shape = over_bins((error - level[..., None]).abs())
    between_channels = (level - over_channels(level)).abs()
    by_brightness = shape + 0.7 * between_channels + 0.4 * level.abs()
    # Knots that no bin is near should follow their neighbours.
    roughness = 0.01 * found.log_variance.diff(dim=-1).abs().mean(-1)

    off = at_bins(found.bias) - batch["bias"]
    by_bias = over_bins(0.5 * off.abs() + 8 * off.square())
    by_skew = 0.15 * (found.skew - over_bins(batch["skew"])).abs()
    decision = binary_cross_entropy_with_logits(found.is_uneven, batch["is_uneven"].float())
    by_cut = binary_cross_entropy_with_logits(
        found.is_cut, batch["is_cut"].float(), batch["is_clipped"].float(), reduction="none"
    )
    each = by_brightness + roughness + by_bias + by_skew + 0.3 * by_cut.sum(-1)
    return over_channels(each).mean() + 0.5 * decision
