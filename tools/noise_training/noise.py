"""The loss of the main network, which describes the noise.

A belief is not trained on whether it is true, but on whether holding it lowers the loss by enough.
"""

import torch
from torch.nn.functional import binary_cross_entropy_with_logits as cross_entropy
from torch.nn.functional import softplus

from torch_nlm.noise import network
from torch_nlm.noise.features import FEATURES, POSITION
from torch_nlm.noise.level_function import KNOTS
from torch_nlm.noise.measures import BAND_FRACTIONS, BANDS
from torch_nlm.noise.reading import BELIEF
from torch_nlm.noise.spectrum import BAND_WEIGHTS

from .pictures import lopsided
from .truth import examples

__all__ = ["examples", "loss"]

# A change of this many grey levels harms a clean picture.
_HARMFUL = 2.6
# A photograph that counts as clean has a grain of its own. To read that as noise must cost little,
# or the network learns to overlook a camera's faint noise too.
_IF_CLEAN, _OWN_GRAIN = 0.08, 0.6
# These are what curved, apart, shaped and unequal must each earn, and then biased.
_PRICES, _PRICE_OF_BIAS = (0.025, 0.02, 0.04, 0.03), 0.003
# The loss is also taken with each of those beliefs forced on, and off, at these weights.
_FORCED = (0.1, 0.04)
_JITTER = 0.25


def loss(model, batch):
    others = (batch[name].float() for name in ("usable", "near", "heights", "axes"))
    reading = model(_jittered(batch["values"].float(), batch["generator"]), *others)
    channels, outputs, odds = batch["axes"].shape[1], reading.outputs, reading.odds
    present = (batch["importance"].sum(-1) > 0).float()

    def over_channels(x):
        return (x * present).sum(-1) / present.sum(-1).clamp_min(1)

    # The first variant has the network's own beliefs. Each further pair forces one on and off.
    curved, apart, shaped, unequal = (_variants(odds[at], at) for at in range(4))
    reference = batch["reference"]
    logs = torch.func.vmap(lambda *b: network.log_variance(reading, reference, *b))(curved, apart)
    logs = (logs - reference[..., None]).clamp(-40, 40)
    log_power = torch.func.vmap(lambda *b: network.log_power(reading, channels, *b))(
        shaped, unequal
    )
    log_power = log_power.clamp(-20, 20)
    by_brightness, level_ratio = _by_brightness(batch, logs.exp())
    by_spectrum, level_error = _by_spectrum(batch, log_power.exp(), *level_ratio)
    # A clean picture has no noise to describe, and `_harm` says what a false reading costs.
    weight = torch.where(batch["is_clean"], _IF_CLEAN, 1)
    each = 0.9 * weight * over_channels(by_brightness) + by_spectrum
    total = each[0] + _FORCED[0] * each[1::2].sum(0) + _FORCED[1] * each[2::2].sum(0)

    with torch.no_grad():
        earned = each[2::2] - each[1::2]
        in_channels = by_brightness[2] - by_brightness[1] + 0.3 * earned[0, :, None]
    total = total + over_channels(_decision(odds.curved[..., 0], in_channels - _PRICES[0]))
    for at in range(1, 4):
        total = total + _decision(odds[at].flatten(), earned[at] - _PRICES[at])

    bias = outputs.bias[:, :channels] / 8
    with_bias, without = (over_channels(_by_bias(batch, each)) for each in (bias, 0 * bias))
    is_believed = BELIEF.at(odds.biased.detach().flatten())
    total = total + 3 * (is_believed + 0.03).maximum(batch["bias"].flatten(1).any(1)) * with_bias
    earned = (without - with_bias).detach() - _PRICE_OF_BIAS
    total = total + 4 * _decision(odds.biased.flatten(), earned)

    is_coarse, is_cut = batch["is_coarse"].float(), batch["is_cut"].float()
    by_cut = cross_entropy(
        outputs.is_cut[:, :channels], is_cut, batch["has_many_at_end"].float(), reduction="none"
    )
    of_channels = [
        0.15 * (outputs.skew[:, :channels, 0] - batch["skew"]).abs(),
        by_cut.sum(-1),
        0.01 * logs[1].diff(dim=-1).abs().mean(-1),  # Knots without blocks follow their neighbours.
        0.25 * (outputs.scene[:, :channels] - batch["scene"]).abs().mean(-1),
    ]
    doubt = softplus(outputs.error[:, -channels, 0]) - level_error[0, :, 0].detach().abs()
    of_images = [
        0.2 * doubt.square().clamp_min(1e-4).pow(0.75),
        0.5 * cross_entropy(odds.uneven.flatten(), batch["is_uneven"].float(), reduction="none"),
        cross_entropy(odds.coarse.flatten(), is_coarse, reduction="none"),
        is_coarse * (outputs.log_lengths[:, -channels] - batch["log_lengths"]).abs().sum(-1),
        0.6 * weight * _in_blocks(batch, reading.local),
        _harm(batch, logs[0], log_power[0].exp()),
    ]
    return (total + over_channels(sum(of_channels)) + sum(of_images)).mean()


def _jittered(values, generator):
    """Shift each image's features a little, so that no quirk of the simulator is relied on."""
    size = len(values), 1, 1, FEATURES
    amounts = _JITTER * torch.rand(size[:3], generator=generator)[..., None]
    return values + amounts * torch.randn(size, generator=generator) * (
        torch.arange(FEATURES) > POSITION
    )


def _variants(odds, at):
    beliefs = BELIEF.at(odds.detach()).expand(9, *odds.shape).clone()
    beliefs[1 + 2 * at], beliefs[2 + 2 * at] = 1, 0
    return beliefs


def _decision(odds, earned):
    """This is least if the odds are positive just where the belief earns something on average."""
    weights = 3 * earned.abs().clamp_max(0.6)
    return cross_entropy(odds, (earned > 0).float(), weights, reduction="none")


def _by_brightness(batch, variance):
    """Return each channel's loss, and its typical variance: as found, as it is, and negligible."""
    importance, true, negligible = batch["importance"], batch["variance"], batch["negligible"]
    found = torch.einsum("bcik,vbck->vbci", batch["at_bins"].float(), variance)

    def over_bins(x):
        return (importance * x).sum(-1)

    # Where noise is far under that of the rest, it matters only if a grey level is smaller too.
    floor = negligible * (1 + 0.02 * over_bins(true / negligible).clamp_max(1e4)[..., None])
    error = (found + floor).log() - (true + floor).log()
    level = over_bins(error)
    each = over_bins((error - level[..., None]).abs()) + 0.5 * level.abs()
    typical = [
        over_bins(x.log()).exp() for x in (found + 0.02 * floor, true + 0.02 * floor, negligible)
    ]
    return each, typical


def _by_spectrum(batch, power, found, true, negligible):
    """Return each image's loss, and the error in the log level of each principal channel."""
    mixing = batch["axes"].square()
    found, true, negligible = (
        torch.einsum("bkc,...bc->...bk", mixing, x)[..., None] for x in (found, true, negligible)
    )
    found, true = found * power, true * batch["power"].clamp_max(1e6)
    # Decimated noise is denoised for its variance.
    by_band = torch.tensor(BAND_WEIGHTS)
    weights = torch.lerp(
        by_band, torch.tensor(BAND_FRACTIONS), batch["is_coarse"].float().view(-1, 1, 1)
    )
    level, true_level = (found * weights).sum(-1), (true * weights).sum(-1)
    floor = negligible[..., 0] + 0.01 * true_level.amax(-1, keepdim=True)
    level_error = (level + floor).log() - (true_level + floor).log()
    band_floor = (floor + 0.03 * true_level)[..., None]
    band_error = (found + band_floor).log() - (true + band_floor).log()
    # Of the true powers, the lowest bands' are the least certain.
    noisy = lopsided(level_error) + lopsided(band_error) @ (by_band + 0.1) / 1.7
    each = torch.where(batch["is_clean"][:, None], _IF_CLEAN * level_error, noisy)
    importance = batch["has_power"] * torch.tensor([1] + [0.4] * (power.shape[-2] - 1))
    return (each * importance).sum(-1) / importance.sum(-1).clamp_min(1e-6), level_error


def _by_bias(batch, bias):
    """To leave a bias that the input had does less harm than to overshoot."""
    found, true = (batch["at_bins"].float() @ bias[..., None])[..., 0], batch["bias"]
    overshoot = (found - true.clamp_min(0)).clamp_min(0) + (true.clamp_max(0) - found).clamp_min(0)
    off = found - true
    return (batch["importance"] * (0.5 * off.abs() + 8 * off.square() + 0.6 * overshoot)).sum(-1)


def _in_blocks(batch, local):
    """Every block has a truth of its own, which makes the network learn far sooner."""
    floor = batch["log_negligible"].float()
    if local.shape[1] > 1:
        floor = torch.cat([floor, (batch["axes"].square() @ floor.exp()).log()], 1)
    error = (torch.logaddexp(local, floor) - torch.logaddexp(batch["local"].float(), floor)).abs()
    weights = batch["is_whole"].float()
    return (error * weights).sum((1, 2)) / weights.sum((1, 2)).clamp_min(1)


def _harm(batch, logs, power):
    """Return a loss for the detail that a filter would take for noise, beside the image's error."""
    channels, fractions = logs.shape[1], torch.tensor(BAND_FRACTIONS)
    values, grey = batch["values"][:, :channels], batch["log_negligible"].float().exp()
    hats = (
        1 - (2 * values[..., POSITION, None].float() + KNOTS // 2 - torch.arange(KNOTS)).abs()
    ).relu()
    mixing, by_band = batch["axes"].square().mT, torch.tensor(BAND_WEIGHTS)
    found = (hats @ logs.exp()[..., None])[..., 0] * batch["log_map"].float().exp()[:, None]
    found = found * (mixing @ power @ by_band)[..., None]
    variance, true_power = (
        batch["local"][:, :channels].float().exp(),
        mixing @ batch["power"].clamp_max(1e3),
    )
    excess = (found - 1.4 * variance * (true_power @ by_band)[..., None]).clamp_min(0)[..., None]
    observed = (values[..., :1].float() + values[..., 1 : 1 + BANDS].float()).exp()
    detail = (observed - variance[..., None] * true_power[:, :, None]).clamp_min(1e-12)
    weights = batch["is_whole"][:, :channels].float()

    def mean(x):
        return (x / grey * weights).sum((1, 2)) / weights.sum((1, 2)).clamp_min(1)

    bearable = torch.where(batch["is_clean"], _HARMFUL**2, 0.35 * mean(variance) + 1)
    relative = (mean(detail / (detail + excess) * excess @ fractions) / bearable).clamp_max(1e6)
    relative = (relative - _OWN_GRAIN * batch["is_clean"]).relu()
    return torch.where(batch["is_clean"], 4, 2) * relative.square().log1p()
