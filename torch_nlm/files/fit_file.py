"""The file that ``torch-nlm fit`` writes: a fitted `Denoise`'s state_dict, from `torch.save`."""

import io
import zipfile
from pathlib import Path

import torch

from ..modules.denoise import Denoise
from ..modules.fitted import FittedState, own_entries
from . import outputs


def save(module: Denoise, path: Path) -> Path | None:
    """Returns where a file of another kind that stood there was moved to."""
    content = io.BytesIO()
    torch.save({name: tensor.cpu() for name, tensor in module.state_dict().items()}, content)
    return outputs.write_over_own(path, content.getvalue(), _is_fit)


def load(path: Path) -> Denoise:
    """With the quality and the spatial axes that it was fitted for."""
    own = own_entries(stored := _read(path))
    if not own:
        raise ValueError(f"{path} holds no fit; make one with torch-nlm fit")
    try:
        state = FittedState.from_state_dict(own)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    if state.quality is None:
        raise ValueError(f"{path} is the fit of a WithNoise, which only that module can load")
    module = Denoise(state.quality, spatial_dims=state.spatial_dims)
    module.load_state_dict(stored, strict=False)
    return module


def _read(path: Path) -> dict[str, object]:
    with path.open("rb") as file:
        try:
            # torch doesn't check the archive's checksums.
            if (bad := zipfile.ZipFile(file).testzip()) is not None:
                raise ValueError(f"the checksum of {bad} is wrong")
            file.seek(0)
            stored = torch.load(file, map_location="cpu", weights_only=True)
        except Exception as error:  # unpickling has errors of many kinds
            cause = (str(error) or type(error).__name__).splitlines()[0]
            raise ValueError(f"{path} is damaged, or is not a fit: {cause}") from None
    return {str(name): value for name, value in stored.items()} if isinstance(stored, dict) else {}


def _is_fit(path: Path) -> bool:
    try:
        load(path)
    except (ValueError, OSError):
        return False
    return True
