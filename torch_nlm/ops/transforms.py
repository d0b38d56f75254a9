"""What torch is doing with the code: tracing it, or differentiating or mapping it by torch.func."""

import torch
from torch.autograd import forward_ad


def is_forward_mode() -> bool:
    """Inside `torch.func.jvp`, `jacfwd` or a `dual_level`. torch has no public way to ask."""
    return forward_ad._current_level >= 0


def is_transformed() -> bool:
    """Inside any transform of `torch.func`, where tensors may stand for several."""
    return torch._C._are_functorch_transforms_active()
