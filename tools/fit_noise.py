"""Train the networks in torch_nlm/noise/networks.py on simulated noise, and write their weights.

python tools/fit_noise.py DATA [law spectrum]

Every step is seeded, and the examples stay in memory. With --resume, training starts from the
stored weights. The shipped ones come from a few such runs in a row, some with another --seed.
"""

import argparse
import functools
import itertools
import math
import multiprocessing
import random
from pathlib import Path

import numpy as np
import simulator
import torch
from torch import nn

from torch_nlm.core.channels import mix
from torch_nlm.core.frame import prepare
from torch_nlm.noise import blocks, law, networks, reading, statistics
from torch_nlm.noise.spectrum import BAND_WEIGHTS

# The sides of the pictures, and how many shards of each.
SIDES = {16: 8, 24: 12, 32: 40, 48: 32, 64: 44, 96: 56, 128: 56, 176: 44, 250: 44}
# The same for shards of hard cases, each of a kind and a scene from this list. None is any scene.
HARD_SIDES = {32: 6, 48: 8, 64: 16, 96: 20, 128: 14, 176: 8, 250: 8}
HARD = [
    *[("clean", "fine_texture")] * 4,
    *[(kind, "small_print") for kind in ("clean", "clean", "white", "white", "film", "camera")],
    *[(kind, "fine_texture") for kind in ("white", "camera")],
    *[("camera", None)] * 3,
    *[(kind, "text") for kind in ("white", "compressed", "film", "photons", "uneven", "resampled")],
    *[(kind, "texture") for kind in ("white", "resampled")],
]
CASES_IN_SHARD = 256
STEPS = {"law": 7000, "spectrum": 12000}
# The weights are averaged over the steps from this share on, which curbs their confidence.
AVERAGED_FROM = 0.15
BLOCKS_IN_BATCH, BATCHES_IN_STEP = 3000, 2
BRIGHTNESS_BINS = 10

# In grey levels: fainter noise doesn't matter, and a change of this harms a clean picture.
NEGLIGIBLE, HARMFUL = 1.0, 2.6
FAINTEST_MAP = 0.08  # in mean log variance


def simulated(data, seed, shard, side, is_hard):
    """Grey, then colour: the blocks of some cases, of their noise and of their clean pictures."""
    photographs = simulator.Photographs(data, "fit")
    seeds = [(seed, shard, i) for i in range(CASES_IN_SHARD)]
    choices = itertools.cycle(HARD if is_hard else [()])
    cases = [simulator.simulate(each, side, photographs, *next(choices)) for each in seeds]
    for channels in (1, 3):
        alike = [case for case in cases if len(case.noisy) == channels]
        noisy = torch.stack([case.noisy.float() for case in alike])
        mask = _random_masks(len(alike), side, shard)
        frame = prepare(noisy, 2, mask)
        sample = blocks.sample_blocks(frame, (3, 4))

        def cut(name, alike=alike):
            planes = torch.stack([getattr(case, name).float() for case in alike])
            return blocks.cut_blocks(planes.view(len(alike), -1, 1, side, side))

        yield {
            "blocks": sample,
            "unit": frame.unit.flatten(),
            "clean": cut("clean"),
            "noise": cut("noise"),
            "scored": cut("scored").bool(),
            "unevenness": cut("unevenness").mean((1, 3, 4)),
            "is_clean": torch.tensor([case.kind == "clean" for case in alike]),
        }


def _random_masks(count, side, seed):
    """Scattered masked pixels in one picture of twenty."""
    generator = torch.Generator().manual_seed(seed)
    density = (torch.rand(count, 1, 1, 1, generator=generator) - 0.95).clamp_min(0) * 5
    return torch.rand(count, 1, side, side, generator=generator) < density


def in_frame_units(record):
    sample, unit = record["blocks"], record["unit"].view(-1, 1, 1, 1, 1)
    clean = record["clean"] / unit - sample.level[..., None, None, None]
    return sample, clean, record["noise"] / unit, record["scored"].float()


def law_examples(record):
    """The true variance in bins of brightness, and the true map at the blocks."""
    sample, clean, noise, scored = in_frame_units(record)
    inputs = reading.law_inputs(sample)
    described = inputs.statistics
    counted = (scored * described.usable[..., None, None]).flatten(2)
    log_map = 2 * record["unevenness"].log()
    power = (noise.square() / log_map.exp()[:, None, :, None, None]).flatten(2)
    clean = clean.flatten(2)
    # Half by rank and half by value, so that a few bright cells get bins of their own.
    lo, hi = inputs.knots[..., :1], inputs.knots[..., -1:]
    rank = clean.argsort(-1).argsort(-1) / clean.shape[-1]
    place = (rank + ((clean - lo) / (hi - lo)).nan_to_num(0).clamp(0, 1)) / 2
    bins = (place * BRIGHTNESS_BINS).long().clamp(0, BRIGHTNESS_BINS - 1)

    def per_bin(values):
        return clean.new_zeros(*clean.shape[:2], BRIGHTNESS_BINS).scatter_add_(-1, bins, values)

    size = per_bin(counted)
    scale = described.reference[..., None].exp()
    return {
        "features": described.features.half(),
        "usable": described.usable,
        "bright": inputs.bright.half(),
        "near": sample.near.expand(len(clean), -1, -1).half(),
        "at_bins": law.hats(per_bin(counted * clean) / size.clamp_min(1), inputs.knots),
        "variance": per_bin(counted * power) / size.clamp_min(1) / scale,
        "importance": (size / size.sum(-1, keepdim=True).clamp_min(1)).sqrt() * (size > 50),
        "negligible": (NEGLIGIBLE / record["unit"]).square().view(-1, 1, 1) / scale,
        "reference": described.reference,
        "log_map": log_map,
        "is_clean": record["is_clean"],
    }


def law_loss(network, batch):
    near, usable = batch["near"][0].float(), batch["usable"]
    found = network(batch["features"].float(), usable, batch["bright"].float(), near)
    importance = batch["importance"] / batch["importance"].sum(-1, keepdim=True).clamp_min(1e-6)
    present = (importance.sum(-1) > 0).float()

    def averaged(x):
        return (x * present).sum(1, keepdim=True) / present.sum(1, keepdim=True).clamp_min(1)

    log_map = batch["log_map"] - batch["log_map"].mean(-1, keepdim=True)
    true = batch["variance"] * batch["log_map"].mean(-1).exp()[:, None, None]
    floor = batch["negligible"].clamp(1e-6, 1e6) + 0.02 * (importance * true).sum(-1, keepdim=True)
    variance = (batch["at_bins"] @ found.by_brightness.clamp(-25, 25).exp()[..., None])[..., 0]
    error = (variance + floor).log() - (true + floor).log()
    # A clean picture has no law to find: the best is an even one.
    absolute = found.by_brightness.mean(-1) + batch["reference"]
    uneven = (batch["at_bins"] @ found.by_brightness[..., None])[..., 0] + batch["reference"][
        ..., None
    ]
    is_clean = batch["is_clean"][:, None, None]
    error = torch.where(is_clean, 0.3 * (uneven - averaged(absolute)[..., None]), error)
    level = (importance * error).sum(-1)
    shape = (importance * (error - level[..., None]).abs()).sum(-1)
    between_channels = (level - averaged(level)).abs()
    by_brightness = averaged(shape + 0.7 * between_channels + 0.3 * level.abs())[:, 0]
    # The map is learnt where there is one, and whether there is one is learnt apart.
    is_uneven = (log_map.abs().mean(-1) > FAINTEST_MAP).float()
    by_place = is_uneven * (found.by_place @ near.T - log_map).abs().mean(-1)
    decision = nn.functional.binary_cross_entropy_with_logits(found.is_uneven[:, 0], is_uneven)
    return (by_brightness + 1.5 * by_place).mean() + 0.4 * decision


@torch.no_grad()
def spectrum_examples(record):
    """The true power in each band, after evening out by the law that the network reads."""
    sample, clean, noise, scored = in_frame_units(record)
    trained = networks.trained(clean.device, clean.dtype).law
    inputs = reading.law_inputs(sample)
    features, usable, _ = inputs.statistics
    found, log_map = reading.law_and_map(inputs, trained(features, usable, *inputs[2:]))
    described, axes, loudness = reading.spectrum_inputs(sample, inputs.statistics, found, log_map)
    local = found.for_counts().at(clean) * (log_map @ inputs.near.T).exp()[:, None, :, None, None]
    power = statistics.band_powers(mix(axes, noise * scored * local.rsqrt()))
    counted = described.usable * (scored.mean((3, 4)) > 0.5) * loudness[:, None]
    total = (counted * scored.mean((3, 4))).sum(-1, keepdim=True)
    scale = described.reference[..., None].exp()
    grey_level = record["unit"].view(-1, 1, 1) ** -2 / _mean_over(
        local.mean((1, 3, 4)), described.usable[:, 0]
    )
    return {
        "features": described.features.half(),
        "usable": described.usable,
        "power": (counted[..., None] * power).sum(2) / total.clamp_min(0.01) / scale,
        "present": (total[..., 0] > 0).float(),
        "grey_level": (grey_level / scale).clamp(1e-8, 1e8),
        "reference": described.reference,
        "is_clean": record["is_clean"],
    }


def _mean_over(values, usable):
    weights = usable + 1e-12
    return ((values * weights).sum(-1) / weights.sum(-1)).view(-1, 1, 1)


def spectrum_loss(network, batch):
    found = network(batch["features"].float(), batch["usable"])
    weights = torch.tensor(BAND_WEIGHTS)
    power, true, grey_level = (
        found.log_power.clamp(-30, 30).exp(),
        batch["power"],
        batch["grey_level"],
    )
    level, true_level = power @ weights, true @ weights
    scale = (batch["reference"] - batch["reference"].amax(1, keepdim=True)).exp().clamp_min(1e-12)
    strongest = (true_level * scale).amax(1, keepdim=True) / scale
    floor = NEGLIGIBLE**2 * grey_level[..., 0] + 0.01 * strongest
    level_error = (level + floor).log() - (true_level + floor).log()
    band_floor = (floor + 0.03 * true_level)[..., None]
    band_error = (power + band_floor).log() - (true + band_floor).log()
    # Of the true powers, the lowest bands' are the least certain.
    noisy = _lopsided(level_error) + _lopsided(band_error) @ (weights + 0.1) / 1.7
    clean = 0.3 * (level / grey_level[..., 0] / NEGLIGIBLE**2).log1p()
    doubt = 0.2 * (found.log_error - level_error.detach().abs()).square().clamp_min(1e-4).pow(0.75)
    each = torch.where(batch["is_clean"][:, None], clean, noisy) + doubt
    importance = batch["present"] * torch.tensor([1, 0.4, 0.4])[: each.shape[1]]
    misreading = (each * importance).sum(1) / importance.sum(1).clamp_min(1e-6)
    return (misreading + _harm(batch, level, true_level)).mean()


def _harm(batch, level, true_level):
    """For the detail that a denoiser would take for noise, beside the picture's own error."""
    shares, grey_level = torch.tensor(statistics.band_shares()), batch["grey_level"][..., 0]
    observed = batch["features"][..., : statistics.BANDS].float().exp()
    detail = (observed - batch["power"][:, :, None]).clamp_min(1e-9)
    excess = (level - 1.3 * true_level).clamp_min(0)[..., None, None]
    lost = (detail * excess / (detail + excess)) @ shares
    lost = (
        (lost * batch["usable"]).sum(-1) / batch["usable"].sum(-1).clamp_min(1) / grey_level
    ).mean(1)
    noise = (batch["present"] * (batch["power"] @ shares) / grey_level).mean(1)
    bearable = torch.where(batch["is_clean"], HARMFUL**2, 0.35 * noise + NEGLIGIBLE**2)
    return (
        torch.where(batch["is_clean"], 2.5, 2) * (lost / bearable).clamp_max(1e6).square().log1p()
    )


def _lopsided(error):
    """Reading too much costs a little more than too little. Both cost more when they are large."""
    return torch.maximum(1.05 * error, -0.95 * error) + 0.2 * error.square().clamp_max(4)


def shard_examples(data, seed, make, shard):
    """As arrays, which pass between processes without an open file for each."""
    return [
        {name: tensor.numpy() for name, tensor in make(record).items()}
        for record in simulated(data, seed, *shard)
    ]


def grouped_examples(data, seed, make):
    """Per size and number of channels, every example."""
    kinds = [
        (side, sides is HARD_SIDES)
        for sides in (SIDES, HARD_SIDES)
        for side, shards in sides.items()
        for _ in range(shards)
    ]
    shards = [(number, *kind) for number, kind in enumerate(kinds)]
    groups = {}
    with multiprocessing.get_context("spawn").Pool(
        torch.get_num_threads(), initializer=torch.set_num_threads, initargs=[1]
    ) as pool:
        made = pool.imap(functools.partial(shard_examples, data, seed, make), shards)
        for (side, _), both in zip(kinds, made, strict=True):
            for examples in both:
                groups.setdefault((side, examples["usable"].shape[1]), []).append(examples)
    return [
        {name: torch.from_numpy(np.concatenate([p[name] for p in parts])) for name in parts[0]}
        for parts in groups.values()
    ]


def train(network, loss_of, groups, steps):
    draw = random.Random(0)
    optimiser = torch.optim.AdamW(
        network.parameters(), weight_decay=0.05, betas=(0.9, 0.98), fused=True
    )
    schedule = torch.optim.lr_scheduler.OneCycleLR(
        optimiser,
        3e-3,
        total_steps=steps,
        pct_start=0.05,
        cycle_momentum=False,
        final_div_factor=0.2,
    )
    # Small pictures say little, so their losses are mostly luck.
    frequencies = [len(g["usable"]) * g["usable"][0].numel() ** 0.5 for g in groups]
    recent, average = [], torch.optim.swa_utils.AveragedModel(network)
    for step in range(steps):
        for group in draw.choices(groups, frequencies, k=BATCHES_IN_STEP):
            size = min(64, math.ceil(BLOCKS_IN_BATCH / group["usable"][0].numel()))
            rows = torch.randint(len(group["usable"]), (size,))
            loss = loss_of(network, {name: tensor[rows] for name, tensor in group.items()})
            (loss * (size / 16) ** 0.5).backward()
            recent.append(loss.item())
        if nn.utils.clip_grad_norm_(network.parameters(), 2.0).isfinite():
            optimiser.step()
        optimiser.zero_grad()
        schedule.step()
        if step >= AVERAGED_FROM * steps and step % 20 == 0:
            average.update_parameters(network)
        if (step + 1) % 500 == 0:
            print(f"step {step + 1}: loss {np.mean(recent):.4f}", flush=True)
            recent.clear()
    network.load_state_dict(average.module.state_dict())


def fit(name, data, seed, resume):
    make, loss_of = {
        "law": (law_examples, law_loss),
        "spectrum": (spectrum_examples, spectrum_loss),
    }[name]
    groups = grouped_examples(data, seed, make)
    torch.manual_seed(0)
    torch.set_flush_denormal(True)
    both = networks.Networks()
    if resume:
        both.load_state_dict(networks.trained(torch.device("cpu"), torch.float32).state_dict())
    train(getattr(both, name), loss_of, groups, STEPS[name])
    networks.trained.cache_clear()
    weights = {key: value.half().numpy() for key, value in both.state_dict().items()}
    if networks.WEIGHTS.exists():
        with np.load(networks.WEIGHTS) as stored:
            weights |= {key: stored[key] for key in stored.files if not key.startswith(name)}
    np.savez_compressed(networks.WEIGHTS, **weights)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("parts", nargs="*", default=["law", "spectrum"])
    parser.add_argument("--seed", type=int, default=0, help="of the simulated cases")
    parser.add_argument("--resume", action="store_true")
    arguments = parser.parse_args()
    for name in arguments.parts:
        fit(name, arguments.data, arguments.seed, arguments.resume)


if __name__ == "__main__":
    main()
