"""Three small networks that read an image's noise from the statistics of its blocks and cells.

Each learns which of those to trust, averages the powers measured in them, and corrects the result
for the scene that is left. tools/fit_noise.py trains them on simulated noise.
"""

import functools
from pathlib import Path

import torch
from torch import nn

from .level_function import NLFNetwork
from .map import MapNetwork
from .spectrum import SpectrumNetwork

WEIGHTS = Path(__file__).parent.with_name("weights.npz")


class Networks(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.nlf, self.map, self.spectrum = NLFNetwork(), MapNetwork(), SpectrumNetwork()


@functools.cache
@torch.inference_mode(False)
def trained(device: torch.device, dtype: torch.dtype) -> Networks:
    # The first call may come from inside `vmap`, which refuses even the meta device's random ops.
    with torch._C._DisableFuncTorch():
        return _loaded(device, dtype)


def _loaded(device: torch.device, dtype: torch.dtype) -> Networks:
    import numpy

    with torch.device("meta"):  # so that no random numbers are drawn
        networks = Networks()
    with numpy.load(WEIGHTS, allow_pickle=False) as stored:
        state = {name: torch.from_numpy(stored[name]).to(dtype) for name in stored.files}
    state = {name: tensor.to(device, non_blocking=True) for name, tensor in state.items()}
    networks.load_state_dict(state, assign=True)
    for parameter in networks.parameters():
        parameter.requires_grad = False  # `requires_grad_` is refused there too
    return networks
