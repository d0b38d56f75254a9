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


def train_one_rank(rank, port, x, folder):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    dist.init_process_group("gloo", f"tcp://127.0.0.1:{port}", rank=rank, world_size=2)
    model = nn.parallel.DistributedDataParallel(learnable())
    model(x[rank : rank + 1]).square().mean().backward()
    torch.save(model.module.h.grad, folder / str(rank))
    dist.destroy_process_group()
