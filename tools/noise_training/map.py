"""The truth is each cell's variance over what the noise level function gives it."""

import torch

from torch_nlm.noise import cells, reading

from .pictures import AXES, NEGLIGIBLE, Bins, lopsided


def examples(pictures, networks):
    """Take the pictures whose noise is uneven, or is believed to be."""
    noise, read = reading.read(pictures.batch, AXES, networks, True, False)
    found = noise.nlf
    described = cells.stabilised_cells(pictures.batch, AXES, found)

    by_map, scored = pictures.unevenness.square().flatten(2), pictures.scored.flatten(2)
    bins = Bins(pictures.clean.flatten(2), found.brightness)
    power = bins.totals(scored * pictures.noise.square().flatten(2))
    true = by_map * bins.at_pixels(power / bins.totals(scored * by_map).clamp_min(1e-6))
    by_nlf = found.for_counts().at(pictures.clean)

    def in_cells(variance):
        return cells.cut_cells(variance.view_as(by_nlf) / by_nlf).mean((1, 5)).clamp_max(1e9)

    is_uneven = by_map.amax((1, 2)) > 1.5 * by_map.amin((1, 2))
    is_taken = (is_uneven | (read.uneven.flatten() > 0)) & read.present.flatten(1).any(1)
    every = {
        "log_power": described.log_power.half(),
        "usable": described.usable.half(),
        "variance": in_cells(true),
        "negligible": in_cells((NEGLIGIBLE * pictures.grey_level).square()),
        "scored": cells.cut_cells(pictures.scored).amin((1, 5)).half(),
        "contents": pictures.contents(),
    }
    return {name: tensor[is_taken] for name, tensor in every.items()}


def loss(network, batch):
    found = network(batch["log_power"].float(), batch["usable"].float()).clamp(-30, 30)
    true, scored = batch["variance"], batch["scored"].float()

    def mean(x):
        total = (x * scored).sum((1, 2, 3), keepdim=True)
        return total / scored.sum((1, 2, 3), keepdim=True).clamp_min(1)

    floor = batch["negligible"] + 0.005 * mean(true) + 1e-6
    error = (found.exp() + floor).log() - (true + floor).log()
    # The loud cells decide an image's error.
    weights = 1 + ((true + floor) / mean(true + floor).clamp_min(1e-6)).clamp_max(8)
    return torch.mean(mean(weights * lopsided(error))) / 2
