"""Gradient descent whose result doesn't depend on the number of cores."""

import functools
import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch
from torch import nn

BATCHES_IN_STEP, MOST_IN_BATCH = 2, 48
# The weights are averaged over the steps from this share on, which curbs their confidence.
AVERAGED_FROM = 0.35
# A loss may look at only `some` of the blocks, so that a case can't be learnt by heart.
SHARE_OF_BLOCKS, FEWEST_BLOCKS = 0.55, 6
# These are the same for every example of a group.
SHARED = ("near",)


def train(network, loss_of, groups, steps, units_in_batch, seed):
    """`groups` hold examples of one shape each. A unit is a block or a cell."""
    rng, parameters = np.random.default_rng(seed), list(network.parameters())
    optimiser = torch.optim.AdamW(parameters, weight_decay=0.1, betas=(0.9, 0.98), fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(
        optimiser,
        3e-3,
        total_steps=steps,
        pct_start=0.05,
        cycle_momentum=False,
        final_div_factor=0.3,
    )
    # Small pictures say little, so their losses are mostly luck.
    frequencies = np.array([len(g["usable"]) * g["usable"][0].numel() ** 0.5 for g in groups])

    def drawn():
        group = groups[rng.choice(len(groups), p=frequencies / frequencies.sum())]
        size = min(MOST_IN_BATCH, math.ceil(units_in_batch / group["usable"][0].numel()))
        rows, units = rng.integers(len(group["usable"]), size=size), group["usable"].shape[-1]
        some = rng.permutation(units)[: max(FEWEST_BLOCKS, round(SHARE_OF_BLOCKS * units))]
        return group, torch.tensor(rows), torch.tensor(some)

    def gradient(group, rows, some):
        batch = {name: each if name in SHARED else each[rows] for name, each in group.items()}
        loss = loss_of(network, batch | {"some": some})
        return loss.item(), torch.autograd.grad(loss * (len(rows) / 16) ** 0.5, parameters)

    recent, average = [], torch.optim.swa_utils.AveragedModel(network)
    with ThreadPoolExecutor(BATCHES_IN_STEP, initializer=one_fast_thread) as threads:
        for step in range(steps):
            jobs = [threads.submit(gradient, *drawn()) for _ in range(BATCHES_IN_STEP)]
            losses, gradients = zip(*(job.result() for job in jobs), strict=True)
            for parameter, parts in zip(parameters, zip(*gradients, strict=True), strict=True):
                parameter.grad = functools.reduce(torch.add, parts)
            if nn.utils.clip_grad_norm_(parameters, 2.0, foreach=True).isfinite():
                optimiser.step()
            schedule.step()
            if step >= AVERAGED_FROM * steps and step % 20 == 0:
                average.update_parameters(network)
            if not math.isfinite(sum(losses)):
                raise FloatingPointError(f"the loss is {sum(losses)} at step {step}")
            recent += losses
            if (step + 1) % 1000 == 0:
                print(f"step {step + 1}: loss {np.mean(recent):.4f}", flush=True)
                recent.clear()
    network.load_state_dict(average.module.state_dict())


def one_fast_thread():
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
