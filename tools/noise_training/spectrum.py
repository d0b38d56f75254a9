"""The truth is the power in each band, after evening out by what the other networks read."""

import torch
from torch.nn.functional import binary_cross_entropy_with_logits

from torch_nlm.core.channels import mix
from torch_nlm.noise import blocks, estimate, features, reading
from torch_nlm.noise.spectrum import BAND_WEIGHTS

from .pictures import AXES, NEGLIGIBLE, lopsided

# In grey levels: a change of this harms a clean picture.
HARMFUL = 2.6
# A grain ends where the correlation has fallen to this. From this length on, thinning pays.
_END_OF_GRAIN, _SHORTEST_THINNED, _LONGEST = 0.25, 2.8, 12


def examples(pictures, networks):
    sample = pictures.sample
    found = estimate.read_level(pictures.frame, AXES, sample, networks, True, True)
    inputs = reading.spectrum_inputs(
        sample, found.statistics, found.nlf, found.is_flat, found.at_blocks
    )
    described, axes = inputs.statistics, inputs.axes
    clean, noise, grey_level, scored = (
        blocks.cut_blocks(getattr(pictures, name))
        for name in ("clean", "noise", "grey_level", "scored")
    )
    local = found.nlf.for_counts().at(clean)
    if found.at_blocks is not None:
        local = local * found.at_blocks.mean(-1)[:, None, :, None, None]
    power = features.band_powers(mix(axes, noise * scored * local.rsqrt()))
    # The blocks whose noise is easiest to see decide a picture's error.
    weights = described.usable.amax(1, keepdim=True) + 1e-12
    in_blocks = (local / grey_level.square()).mean((3, 4))
    visible = (in_blocks * weights).sum(-1) / weights.sum(-1)
    loudness = (in_blocks / visible[..., None]).mean(1, keepdim=True).clamp(*reading.LOUDNESS)
    counted = described.usable * (scored.mean((3, 4)) > 0.5) * loudness
    total = (counted * scored.mean((3, 4))).sum(-1, keepdim=True)
    scale = described.reference[..., None].exp()
    squared_grey_level = 1 / (axes.square() @ visible[..., None])
    lengths = _grain_lengths(pictures.noise[:, 0, 0])
    return {
        "features": inputs.features.half(),
        "usable": described.usable,
        "power": (counted[..., None] * power).sum(2) / total.clamp_min(0.01) / scale,
        "present": (total[..., 0] > 0).float(),
        "grey_level": (squared_grey_level / scale).clamp(1e-8, 1e8),
        "reference": described.reference,
        "log_lengths": lengths.log(),
        "is_coarse": pictures.may_be_thinned & (lengths[:, 0] > _SHORTEST_THINNED),
        "is_clean": pictures.are("clean"),
    }


def _grain_lengths(noise):
    """(B, 2): along the axis where they are longer, then along the other."""
    lengths = []
    for lines in (noise, noise.mT):
        lines = lines[:, :: len(lines[0]) // 32 + 1].double()
        products = [
            (lines[..., lag:] * lines[..., :-lag]).mean((1, 2)) for lag in range(1, _LONGEST)
        ]
        correlation = (
            torch.stack(products, 1) / lines.square().mean((1, 2)).clamp_min(1e-200)[:, None]
        )
        # Each lag counts in full above the limit, and in part near it.
        passed = (0.5 + (correlation.cummin(1).values - _END_OF_GRAIN) / 0.2).clamp(0, 1)
        lengths.append((0.5 + passed.sum(1)).clamp_min(1).float())
    return torch.stack(lengths, 1).sort(1, descending=True).values


def loss(network, batch):
    batch = batch | {name: batch[name][:, :, batch["some"]] for name in ("features", "usable")}
    found = network(batch["features"].float(), batch["usable"])
    power, true = found.log_power.clamp(-30, 30).exp(), batch["power"]
    grey_level, is_coarse = batch["grey_level"][..., 0], batch["is_coarse"].float()
    # Thinned noise is denoised for its variance.
    by_band = torch.tensor(BAND_WEIGHTS)
    weights = torch.lerp(by_band, torch.tensor(features.BAND_FRACTIONS), is_coarse.view(-1, 1, 1))
    level, true_level = (power * weights).sum(-1), (true * weights).sum(-1)
    scale = (batch["reference"] - batch["reference"].amax(1, keepdim=True)).exp().clamp_min(1e-12)
    strongest = (true_level * scale).amax(1, keepdim=True) / scale
    floor = NEGLIGIBLE**2 * grey_level + 0.01 * strongest
    level_error = (level + floor).log() - (true_level + floor).log()
    band_floor = (floor + 0.03 * true_level)[..., None]
    band_error = (power + band_floor).log() - (true + band_floor).log()
    # Of the true powers, the lowest bands' are the least certain.
    noisy = lopsided(level_error) + lopsided(band_error) @ (by_band + 0.1) / 1.7
    clean = 0.3 * (level / grey_level / NEGLIGIBLE**2).log1p()
    doubt = 0.2 * (found.log_error - level_error.detach().abs()).square().clamp_min(1e-4).pow(0.75)
    each = torch.where(batch["is_clean"][:, None], clean, noisy) + doubt
    importance = batch["present"] * torch.tensor([1, 0.4, 0.4])[: each.shape[1]]
    misreading = (each * importance).sum(1) / importance.sum(1).clamp_min(1e-6)

    decision = binary_cross_entropy_with_logits(found.is_coarse, is_coarse)
    by_lengths = is_coarse * (found.log_lengths - batch["log_lengths"]).abs().sum(-1)
    return (misreading + by_lengths + _harm(batch, level, true_level)).mean() + decision


def _harm(batch, level, true_level):
    """For the detail that a denoiser would take for noise, beside the picture's own error."""
    shares, grey_level = torch.tensor(features.BAND_FRACTIONS), batch["grey_level"][..., 0]
    observed = features.log_powers(batch["features"].float())[..., : features.BANDS].exp()
    detail = (observed - batch["power"][:, :, None]).clamp_min(1e-9)
    excess = (level - 1.3 * true_level).clamp_min(0)[..., None, None]
    lost = (detail * excess / (detail + excess)) @ shares
    lost = (lost * batch["usable"]).sum(-1) / batch["usable"].sum(-1).clamp_min(1)
    noise = (batch["present"] * (batch["power"] @ shares) / grey_level).mean(1)
    bearable = torch.where(batch["is_clean"], HARMFUL**2, 0.35 * noise + NEGLIGIBLE**2)
    relative = ((lost / grey_level).mean(1) / bearable).clamp_max(1e6)
    return torch.where(batch["is_clean"], 4, 2.5) * relative.square().log1p()
