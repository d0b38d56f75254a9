"""How much of an input is worked on at once."""

import torch
from torch import Tensor

from ..backends import devices

# How many input values one tile holds. A filter's temporaries are some tens of times this.
TILE_VALUES = {"cpu": 2**21, "other": 2**25}
# On CUDA, as many as free memory allows at this many temporaries for each, within these limits.
_TEMPORARIES, _FEWEST, _MOST = 160, 2**20, 2**28
# A sample, which has few temporaries, may hold so many times a tile's values.
_SAMPLE_FACTORS = {"cpu": 2, "other": 16}
# The answer that `tile_values` last gave, by CUDA device and size of a value.
_last_tile_values: dict[tuple[torch.device, int], int] = {}


def tile_values(image: Tensor) -> int:
    if not devices.is_cuda(image.device):
        return TILE_VALUES.get(image.device.type, TILE_VALUES["other"])
    if torch.compiler.is_compiling():
        return TILE_VALUES["other"]
    # A capture may not ask about memory. It takes the tiles of the warm-up call before it, whose
    # constants are on the device already.
    key = image.device, image.element_size()
    if not devices.is_capturing(image.device):
        _last_tile_values[key] = fitting_in(free_bytes(image.device), image.element_size())
    return _last_tile_values.get(key, TILE_VALUES["other"])


def fits(image: Tensor) -> bool:
    """In one tile. For a small image on CUDA, that is known without asking."""
    # A graph is never tiled: to compare a size would tie it to that size.
    if torch.compiler.is_compiling():
        return True
    is_small = devices.is_cuda(image.device) and image.numel() <= _FEWEST
    return is_small or image.numel() <= tile_values(image)


def sample_values(image: Tensor) -> int:
    return tile_values(image) * _SAMPLE_FACTORS.get(image.device.type, _SAMPLE_FACTORS["other"])


def free_bytes(device: torch.device) -> int:
    """With what torch holds but doesn't use. Asking doesn't wait for the GPU's work."""
    unused = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return torch.cuda.mem_get_info(device)[0] + unused


def fitting_in(free: int, value_bytes: int) -> int:
    """A power of two, so that tiles seldom change from one call to the next."""
    values = min(max(free // (_TEMPORARIES * value_bytes), _FEWEST), _MOST)
    return 1 << (values.bit_length() - 1)
