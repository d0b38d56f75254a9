"""Fast non-local means denoising for PyTorch that chooses its own parameters."""

from . import functional
from .backends import backend, backend_info
from .core.call import Analysis
from .core.rules import HRule
from .fitting import fit_h_rule
from .functional import estimate_sigma
from .modules.center import JSCenterWeight, LJSCenterWeight
from .modules.nlm import NLM, CornerNLM
from .modules.pca import PCANLM
from .modules.sure import SureLET, SureSearch
from .modules.svd import SVDNLM
from .version import __version__
