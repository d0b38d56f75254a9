"""The trained networks. tools/fit_noise.py makes their weights from simulated noise."""

import functools
from pathlib import Path

import torch
from torch import nn

from .map_network import MapNetwork
from .network import NoiseNetwork, TuningHead

WEIGHTS = Path(__file__).with_name("weights.npz")


class Networks(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.noise, self.map, self.tuning = NoiseNetwork(), MapNetwork(), TuningHead()


@functools.cache
@torch.inference_mode(False)
def trained(device: torch.device, dtype: torch.dtype) -> Networks:
    # The first call may come from inside `vmap`, which refuses even the meta device's random ops.
    with torch._C._DisableFuncTorch():
        return _loaded(device, dtype)


def _loaded(device: torch.device, dtype: torch.dtype) -> Networks:
    import numpy

    with torch.device("meta"):  # No random numbers are drawn there.
        networks = Networks()
    with numpy.load(WEIGHTS, allow_pickle=False) as stored:
        state = {name: torch.from_numpy(stored[name]).to(dtype) for name in stored.files}
    state = {name: tensor.to(device, non_blocking=True) for name, tensor in state.items()}
    networks.load_state_dict(state, assign=True)
    for parameter in networks.parameters():
        parameter.requires_grad = False  # vmap refuses `requires_grad_` too.
    return networks
