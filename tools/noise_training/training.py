"""Gradient descent whose result doesn't depend on the number of cores."""

import functools
import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch
from torch import nn

BATCHES_IN_STEP, MOST_IN_BATCH = 2, 192
# The learning rate rises over the first of these fractions of the steps, and falls over the second.
_RISING, _FALLING = 0.02, 0.7
# These are the same for every example of a group.
SHARED = ("near",)


def train(network, loss_of, groups, recipe, seed, left_out):
    """`groups` hold examples of one shape each. A unit is a block, a cell or a view.

    An example is never drawn if its `contents` have any of the flags in `left_out`.
    """
    rng, parameters = np.random.default_rng(seed), list(network.parameters())
    # Muon takes about half as many steps as Adam, but is meant only for the hidden matrices.
    hidden = [p for p in parameters if p.ndim == 2 and min(p.shape) >= 24]
    others = [p for p in parameters if not any(p is each for each in hidden)]
    settings = {"lr": recipe.rate, "weight_decay": recipe.decay}
    optimisers = [
        torch.optim.Muon(hidden, **settings, adjust_lr_fn="match_rms_adamw"),
        torch.optim.AdamW(others, **settings, betas=(0.9, 0.98), fused=True),
    ]

    def rate(step):
        return (
            min((step + 1) / _RISING, (recipe.steps - step) / _FALLING, recipe.steps) / recipe.steps
        )

    schedules = [torch.optim.lr_scheduler.LambdaLR(each, rate) for each in optimisers]
    units = np.array([group["usable"][0].numel() for group in groups])
    sizes = np.minimum(MOST_IN_BATCH, np.ceil(recipe.units_in_batch / units)).astype(int)
    allowed = [np.flatnonzero(~(group["contents"].numpy() & left_out).any(1)) for group in groups]
    # Large pictures take longer, so each is drawn less often, but counts for more.
    frequencies = np.array([len(rows) for rows in allowed]) / np.sqrt(sizes)

    def drawn():
        at = rng.choice(len(groups), p=frequencies / frequencies.sum())
        rows = torch.tensor(rng.choice(allowed[at], sizes[at]))
        return groups[at], rows, torch.Generator().manual_seed(int(rng.integers(2**63)))

    def gradient(group, rows, generator):
        batch = {name: each if name in SHARED else each[rows] for name, each in group.items()}
        loss = loss_of(network, batch | {"generator": generator})
        return loss.item(), torch.autograd.grad(loss * (len(rows) / 16) ** 0.5, parameters)

    recent = []
    with ThreadPoolExecutor(BATCHES_IN_STEP, initializer=one_fast_thread) as threads:
        for step in range(recipe.steps):
            jobs = [threads.submit(gradient, *drawn()) for _ in range(BATCHES_IN_STEP)]
            losses, gradients = zip(*(job.result() for job in jobs), strict=True)
            if not math.isfinite(sum(losses)):
                raise FloatingPointError(f"the loss is {sum(losses)} at step {step}")
            for parameter, parts in zip(parameters, zip(*gradients, strict=True), strict=True):
                parameter.grad = functools.reduce(torch.add, parts)
            is_finite = nn.utils.clip_grad_norm_(parameters, 2.0, foreach=True).isfinite()
            for optimiser, schedule in zip(optimisers, schedules, strict=True):
                if is_finite:
                    optimiser.step()
                schedule.step()
            recent += losses
            if (step + 1) % max(recipe.steps // 10, 1) == 0:
                print(f"step {step + 1}: loss {np.mean(recent):.4f}", flush=True)
                recent.clear()


def one_fast_thread():
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
