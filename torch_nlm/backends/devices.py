"""The one test for NVIDIA's GPUs, so that a stand-in for them can take all their branches."""

import torch


def is_cuda(device: torch.device) -> bool:
    return device.type == "cuda"


def is_capturing(device: torch.device) -> bool:
    """Whether work on the device is being recorded in a CUDA graph, instead of being done."""
    if not is_cuda(device):
        return False
    with torch.cuda.device(device):  # torch answers for the current device
        return torch.cuda.is_current_stream_capturing()


def current_stream(index: int) -> int:
    """Return the handle of torch's current stream, without making a `torch.cuda.Stream`."""
    return torch._C._cuda_getCurrentRawStream(index)


def free_bytes(device: torch.device) -> int:
    """Return how much more torch could allocate on a CUDA device. This does not wait for it."""
    free, total = torch.cuda.mem_get_info(device)
    held = torch.cuda.memory_stats_as_nested_dict(device)
    reserved, allocated = (held[f"{k}_bytes"]["all"]["current"] for k in ("reserved", "allocated"))
    allowed = int(total * torch.cuda.get_per_process_memory_fraction(device))
    return min(free + reserved, allowed) - allocated
