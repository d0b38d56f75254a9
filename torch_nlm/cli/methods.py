"""The options of ``torch-nlm denoise`` that choose a module and its settings."""

from argparse import ArgumentParser
from collections.abc import Callable
from typing import Any, NamedTuple

from torch import nn

from ..methods.h_rule import HRule
from ..modules.nlm import NLM, CornerNLM
from ..modules.pca import PCANLM
from ..modules.sure import SureLET, SureSearch
from ..modules.svd import SVDNLM
from ..modules.wiener import GroupWiener


class _NamedMethod(NamedTuple):
    make: Callable[..., nn.Module]
    options: tuple[str, ...]
    takes_volumes: bool = True


_SIZES, _SMOOTHING = ("patch_size", "search_size"), ("h", "strength", "h_rule")
OPTIONS = (*_SIZES, "components", *_SMOOTHING)
METHODS = {
    "nlm": _NamedMethod(NLM, (*_SIZES, *_SMOOTHING)),
    "pca-nlm": _NamedMethod(PCANLM, OPTIONS),
    "pnd": _NamedMethod(PCANLM.pnd, ("patch_size",), takes_volumes=False),
    "corner-nlm": _NamedMethod(CornerNLM, (*_SIZES, *_SMOOTHING), takes_volumes=False),
    "svd-nlm": _NamedMethod(SVDNLM, ("patch_size", "components", *_SMOOTHING)),
    "sure-let": _NamedMethod(SureLET, ()),
    "sure-search": _NamedMethod(SureSearch, ()),
    "group-wiener": _NamedMethod(GroupWiener, _SIZES),
}


def add_arguments(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("one method, in place of --quality")
    group.add_argument("--method", choices=list(METHODS), help="the module of that name")
    group.add_argument("--patch-size", type=int, metavar="N", help="the side of a patch")
    group.add_argument("--search-size", type=int, metavar="N", help="the side of the search window")
    group.add_argument(
        "--components", type=int, metavar="N", help="principal components to compare"
    )
    smoothing = group.add_mutually_exclusive_group()
    smoothing.add_argument("--h", type=float, help="how much to smooth, in the file's units")
    smoothing.add_argument(
        "--strength",
        type=float,
        help="h / sigma; without --method, a factor on the noise (default: 1)",
    )
    smoothing.add_argument("--h-rule", metavar="FILE", help="a rule for h that HRule.save wrote")


def denoiser(
    name: str | None, options: dict[str, Any], spatial_dims: int | None
) -> nn.Module | None:
    """`options` has values, or None, for `OPTIONS`."""
    given = {option: value for option, value in options.items() if value is not None}
    for option in given:
        if name is None or option not in METHODS[name].options:
            takers = ", ".join(key for key, method in METHODS.items() if option in method.options)
            raise ValueError(f"--{option.replace('_', '-')} needs a --method among {takers}")
    if name is None:
        return None
    if spatial_dims == 3:
        if not METHODS[name].takes_volumes:
            raise ValueError(f"--method {name} is for pictures; leave out --spatial-dims 3")
        given["spatial_dims"] = 3
    if name == "group-wiener" and given.keys() & _SIZES == {"search_size"}:
        raise ValueError("--search-size needs --patch-size under --method group-wiener")
    if "h_rule" in given:
        given["h"] = HRule.load(given.pop("h_rule"))
    return METHODS[name].make(**given)
