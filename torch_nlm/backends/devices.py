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
