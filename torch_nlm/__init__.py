"""Fast non-local means denoising for PyTorch that chooses its own parameters."""

import importlib
from types import ModuleType

from . import functional, moved, noise
from .analysis import Analysis
from .backends import backend, backend_info
from .fitting import fit_h_rule
from .functional import estimate_sigma
from .methods.h_rule import HRule
from .modules.center import JSCenterWeight, LJSCenterWeight
from .modules.denoise import Denoise, WithNoise
from .modules.into import Tile, denoise_into, plan_tiles
from .modules.nlm import NLM, CornerNLM
from .modules.one_call import denoise
from .modules.pca import PCANLM
from .modules.sure import SureLET, SureSearch
from .modules.svd import SVDNLM
from .modules.video import DenoiseVideo, denoise_video
from .modules.wiener import GroupWiener
from .noise.map import estimate_noise_map
from .version import __version__

__all__ = [
    "NLM",
    "PCANLM",
    "SVDNLM",
    "Analysis",
    "CornerNLM",
    "Denoise",
    "DenoiseVideo",
    "GroupWiener",
    "HRule",
    "JSCenterWeight",
    "LJSCenterWeight",
    "SureLET",
    "SureSearch",
    "Tile",
    "WithNoise",
    "__version__",
    "backend",
    "backend_info",
    "denoise",
    "denoise_into",
    "denoise_video",
    "estimate_noise_map",
    "estimate_sigma",
    "fit_h_rule",
    "functional",
    "noise",
    "plan_tiles",
]

moved.register_old_paths()


def __getattr__(name: str) -> ModuleType:
    # These import torchvision, image codecs or matplotlib, so they load on first use.
    if name in ("transforms", "files", "plot"):
        return importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
