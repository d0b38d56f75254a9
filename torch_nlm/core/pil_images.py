"""The pixels of a PIL image, as a tensor and back."""

from collections.abc import Callable

import numpy as np
import PIL.Image
import torch
from torch import Tensor


def colours(image: PIL.Image.Image) -> Tensor:
    """Return the (C, H, W) values, without any alpha."""
    image = _with_room(image)
    stored, bands = np.atleast_3d(np.array(image)), image.getbands()
    values = stored[..., :-1] if bands[-1] in "AaX" and len(bands) > 1 else stored
    return torch.from_numpy(values.astype(stored.dtype.newbyteorder("="))).movedim(-1, 0)


def filtered(image: PIL.Image.Image, function: Callable[[Tensor], Tensor]) -> PIL.Image.Image:
    """Apply a function to the `colours`. The alpha and the metadata stay as they are."""
    image = _with_room(image)
    stored, planes = np.atleast_3d(np.array(image)), colours(image)
    stored[..., : len(planes)] = function(planes).movedim(0, -1).numpy()
    output = PIL.Image.frombytes(image.mode, image.size, stored.tobytes())
    output.info.update(image.info)
    return output


def _with_room(image: PIL.Image.Image) -> PIL.Image.Image:
    """Convert a palette or single bits to a mode that can hold the result."""
    if image.mode not in ("1", "P", "PA"):
        return image
    opaque = "L" if image.mode == "1" else "RGB"
    return image.convert("RGBA" if image.has_transparency_data else opaque)
