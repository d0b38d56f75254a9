"""The true noise of simulated pictures, in the units of their features."""

import torch

from torch_nlm.core.channels import mix
from torch_nlm.noise import blocks, features, level_function
from torch_nlm.noise.measures import BANDS, measure_blocks

from .pictures import AXES, NEGLIGIBLE, Bins

# Noise is uneven from this mean departure of its log variance on.
_FAINTEST_MAP = 0.08
_FEWEST_IN_BIN, _LARGEST_SKEW, _FEWEST_AT_END = 40, 2.0, 0.005
# A grain ends where the correlation has fallen to this. From this length on, decimation pays.
_END_OF_GRAIN, _SHORTEST_DECIMATED, _LONGEST = 0.25, 2.8, 12


def examples(pictures, networks):
    sample = blocks.sample_blocks(*blocks.slices_of(pictures.batch, AXES))
    described = features.describe(sample)
    channels, sigma = sample.values.shape[1], (described.reference / 2).exp()[..., None, None, None]
    clean, noise, error, grey_level, unevenness, scored = (
        blocks.cut_blocks(getattr(pictures, name))
        for name in ("clean", "noise", "error", "grey_level", "unevenness", "scored")
    )
    clean, knots = (
        (clean - sample.level[..., None, None, None]) / sigma,
        described.knots / sigma[..., 0, 0],
    )
    noise, error, grey_level = noise / sigma, error / sigma, grey_level / sigma
    by_map = unevenness.square() / unevenness.square().mean((2, 3, 4), keepdim=True)
    counted = scored * described.usable[:, :channels, :, None, None]
    in_bins, expected = _by_brightness(
        pictures, clean, noise, error, grey_level, by_map, counted, knots
    )

    rotated = mix(described.axes, noise) if channels > 1 else noise
    both = torch.cat([noise, rotated], 1) if channels > 1 else noise
    bands = measure_blocks(both)[:BANDS].movedim(0, -1)
    is_whole = described.usable * (scored.mean((3, 4)) > 0.9)
    if_independent = described.axes.square() @ expected
    negligible = (NEGLIGIBLE * grey_level).square().mean((3, 4))
    # The blocks whose noise is easiest to see decide a picture's error.
    loudness = (expected / negligible).mean(1, keepdim=True)
    weights = is_whole[:, -channels:] * (
        loudness / loudness.mean(-1, keepdim=True).clamp_min(1e-30)
    ).clamp(0.03, 6)
    ratios = (
        bands[:, -channels:]
        / (if_independent + 1e-6 * described.axes.square() @ negligible)[..., None]
    )
    lengths, log_map = _grain_lengths(pictures.noise[:, 0, 0]), by_map.mean((1, 3, 4)).log()
    truth = {
        "power": (weights[:, :, None] @ ratios)[:, :, 0]
        / weights.sum(-1, keepdim=True).clamp_min(1e-6),
        "has_power": weights.sum(-1) > 0,
        "local": (both.square().mean((3, 4)) + 1e-30).log().half(),
        "log_negligible": negligible.log().half(),
        "is_whole": is_whole.half(),
        "log_map": log_map.half(),
        "scene": _scene(clean, bands[:, :channels], negligible),
        "log_lengths": lengths.log(),
        "is_coarse": pictures.may_be_thinned & (lengths[:, 0] > _SHORTEST_DECIMATED),
        "is_uneven": (log_map - log_map.mean(-1, keepdim=True)).abs().mean(-1) > _FAINTEST_MAP,
        "is_clean": pictures.are("clean"),
        "contents": pictures.contents(),
        **in_bins,
        **_at_ends(pictures, sample),
    }
    inputs = described._asdict() | {
        "values": described.values.half(),
        "usable": described.usable.half(),
    }
    del inputs["knots"], inputs["anisotropy"]
    return inputs | {
        name: each.nan_to_num(0, 1e30, -1e30) if each.dtype == torch.float32 else each
        for name, each in truth.items()
    }


def _by_brightness(pictures, clean, noise, error, grey_level, by_map, counted, knots):
    """Return the truth in bins of brightness, and the variance that it gives each block."""
    bins = Bins(clean.flatten(2), knots)
    size = bins.totals(counted.flatten(2))

    def mean(values):
        return bins.totals((counted * values).flatten(2)) / size.clamp_min(1)

    fraction = mean(by_map).clamp_min(1e-6)
    variance, negligible = (
        mean(noise.square()) / fraction,
        mean(NEGLIGIBLE * grey_level).square() / fraction,
    )
    # Dither has no function of brightness that would help the filter.
    overall = (variance * size).sum(-1, keepdim=True) / size.sum(-1, keepdim=True).clamp_min(1)
    variance = torch.where(pictures.are("dithered").view(-1, 1, 1), overall, variance)
    visible = variance / negligible.clamp_min(1e-30) + 1
    loudness = (visible / visible.amax(-1, keepdim=True)).clamp_min(0.01) ** 0.25
    importance = (size * fraction.clamp_max(1)).sqrt() * (size > _FEWEST_IN_BIN) * loudness
    shift = mean(error) * pictures.is_toned.view(-1, 1, 1)
    deviation = (mean(error.square()) + negligible).sqrt().clamp_min(1e-30)
    centred = (error.flatten(2) - bins.at_pixels(mean(error))) / bins.at_pixels(deviation)
    skew = mean(centred.clamp(-8, 8).view_as(error) ** 3).clamp(-_LARGEST_SKEW, _LARGEST_SKEW)
    importance = importance / importance.sum(-1, keepdim=True).clamp_min(1e-6)
    in_bins = {
        "at_bins": level_function.hats(mean(clean) + shift, knots).half(),
        "variance": variance.clamp_max(1e20),
        "negligible": negligible.clamp(1e-12, 1e12),
        "bias": (-shift / (variance + negligible).sqrt().clamp_min(1e-30)).clamp(-1, 1),
        "skew": (importance * skew).sum(-1),
        "importance": importance,
    }
    return in_bins, (by_map * bins.at_pixels(variance).view_as(clean)).mean((3, 4))


def _scene(clean, noise, negligible):
    """Return for each band the scene's power and a Wiener filter's error, over the noise's."""
    scene, noise = measure_blocks(clean)[:BANDS].movedim(0, -1), noise + negligible[..., None]
    terms = [scene.mean(2), (scene * noise / (scene + noise)).mean(2)]
    return torch.cat([(each / noise.mean(2) + 0.005).log().clamp_max(4) for each in terms], -1)


def _at_ends(pictures, sample):
    """Say for each end whether many pixels lie there, and whether that is because of clipping."""
    image = pictures.batch.image
    is_moved = (pictures.clean + pictures.error - image).abs() > 0.6 * pictures.grey_level
    values = image - sample.level[..., None, None, None]
    at_ends = (values[..., None] == sample.ends[:, :, None, None, None]) * pictures.scored[
        ..., None
    ]
    there, moved = (each.mean((2, 3, 4)) for each in (at_ends, at_ends * is_moved[..., None]))
    return {"has_many_at_end": there > _FEWEST_AT_END, "is_cut": moved > 0.3 * there}


def _grain_lengths(noise):
    """Return (B, 2) lengths: along the axis where they are longer, and then along the other."""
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
