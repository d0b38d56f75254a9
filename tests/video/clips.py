"""Small clips from 0 to 1, and their scores."""

import torch
from support import _sample


def pan(speed, frames=9, size=(96, 128), name="camera", top=90, left=140):
    """A scene that moves left by whole pixels."""
    scene = _sample(name)
    return torch.stack(
        [
            scene[:, top : top + size[0], left + speed * t : left + speed * t + size[1]]
            for t in range(frames)
        ]
    )


def psnrs(frames, clean):
    return -10 * torch.log10((frames - clean).square().mean((1, 2, 3)))
