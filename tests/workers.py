"""What spawned processes run. They import it by name, which they can't do with a test module."""

import os

import torch
import torch.distributed as dist
from torch import nn

import torch_nlm as nlm


class Denoised(torch.utils.data.Dataset):
    def __init__(self, modules, x):
        self.modules, self.x = modules, x

    def __len__(self):
        return len(self.modules)

    def __getitem__(self, index):
        return self.modules[index](self.x)


def learnable():
    return nlm.NLM(3, 5, h=nn.Parameter(torch.tensor(0.2)))


def fit_one_rank(rank, port, shards, folder):
    """Each fits on its own shard, and the wrapper gives all the first rank's fit."""
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    dist.init_process_group("gloo", f"tcp://127.0.0.1:{port}", rank=rank, world_size=2)
    layers = nn.Sequential(nn.Conv2d(3, 3, 1), nlm.Denoise().fit(shards[rank]))
    model = nn.parallel.DistributedDataParallel(layers)
    x = shards[0][None, :, :32, :32]
    (model(x) + model(x)).sum().backward()
    torch.save(layers[1](x), folder / str(rank))
    dist.destroy_process_group()


def train_one_rank(rank, port, x, folder):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    dist.init_process_group("gloo", f"tcp://127.0.0.1:{port}", rank=rank, world_size=2)
    model = nn.parallel.DistributedDataParallel(learnable())
    model(x[rank : rank + 1]).square().mean().backward()
    torch.save(model.module.h.grad, folder / str(rank))
    dist.destroy_process_group()
