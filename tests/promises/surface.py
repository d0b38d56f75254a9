"""What a release promises: its public signatures, its flags, and one stored thing of each kind."""

import dataclasses
import functools
import inspect

import torch
from torch import nn

import torch_nlm as nlm
from torch_nlm.cli import COMMANDS, parser_for
from torch_nlm.cli.options import DEFAULTS

SIGMA = 0.1
SUBMODULES = ("functional", "noise", "transforms", "files", "plot")
JOBS = {
    "default": {},
    "given": {"quality": "fast", "sigma": 20.0, "spatial_dims": 2},
    "model": {"quality": "best", "noise": nlm.noise.PoissonGaussian(2.0, 3.0)},
}


def public_objects():
    found = {name: getattr(nlm, name) for name in nlm.__all__}
    for submodule in SUBMODULES:
        module = getattr(nlm, submodule)
        found |= {f"{submodule}.{name}": getattr(module, name) for name in module.__all__}
    return {name: value for name, value in found.items() if callable(value)}


def parameters(function):
    """Name, kind and default of each."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def public_methods(cls):
    for name, method in inspect.getmembers(cls, inspect.isroutine):
        is_ours = (getattr(method, "__module__", None) or "").startswith("torch_nlm")
        if is_ours and (name == "__call__" or not name.startswith("_")):
            yield name, method


def signatures():
    found = {}
    for name, value in public_objects().items():
        found[name] = parameters(value)
        # The methods of noise models are not public.
        if inspect.isclass(value) and not name.startswith("noise."):
            found |= {f"{name}.{m}": parameters(method) for m, method in public_methods(value)}
    return found


def parser(command):
    commands = next(a.choices for a in parser_for(command)._actions if isinstance(a.choices, dict))
    return commands[command]


def is_settled(command, action):
    """Whether the command fills in the default itself, after parsing."""
    return command == "denoise" and action.default is None and action.dest in DEFAULTS


def flags():
    top, commands = parser_for(None), {command: parser(command) for command in COMMANDS}
    found = {}
    for command, command_parser in {"torch-nlm": top, **commands}.items():
        for action in command_parser._actions:
            for flag in action.option_strings or [action.metavar]:
                found[f"{command} {flag}"] = {
                    "nargs": action.nargs,
                    "type": getattr(action.type, "__name__", None),
                    "default": repr(
                        DEFAULTS.get(action.dest) if is_settled(command, action) else action.default
                    ),
                    "required": action.required,
                    "choices": action.choices and list(action.choices),
                }
    return found


def picture():
    """(3, 12, 14): waves under noise."""
    waves = torch.arange(14).div(3).sin() * torch.linspace(0.1, 0.3, 12)[:, None]
    noise = torch.randn(3, 12, 14, generator=torch.Generator().manual_seed(0))
    return (0.5 + waves + SIGMA * noise).double()


def exact_modules(value=0.2):
    """Modules whose output is defined by their settings. `value` sets all that they can store."""
    level = torch.tensor(value)
    basis = (value * torch.arange(4 * 27.0).square()).sin().view(4, 27) / 4
    local = nlm.LJSCenterWeight(5, 0.9)
    return {
        "NLM": nlm.NLM(3, 5, h=nn.Parameter(level.clone()), center="max"),
        "NLM-buffer": nlm.NLM((3, 5), 7, strength=5 * level, patch_weights="gaussian"),
        "NLM-rule": nlm.NLM(3, 5, h=nlm.HRule(0.9, 0.01), center=local, aggregation="patch"),
        "NLM-volume": nlm.NLM(3, 3, h=0.2, center=nlm.JSCenterWeight(), spatial_dims=3),
        "PCANLM": nlm.PCANLM(3, 5, basis=basis, h=level.clone()),
        "PCANLM-fitted": nlm.PCANLM(3, 5, 4, h=0.2).fit(picture() ** (5 * value)),
        "PND": nlm.PCANLM.pnd(7, data_range=1.0),
        "CornerNLM": nlm.CornerNLM.small(2.0, h=level.clone()),
        "SVDNLM": nlm.SVDNLM(3, 100, matches=8, h=nn.Parameter(level.clone())),
        "SureLET": nlm.SureLET([nlm.NLM(3, 5, h=level.clone()), nn.AvgPool2d(3, 1, 1)]),
        "SureLET-heuristic": nlm.SureLET.heuristic(2),
        "SureLET-monte-carlo": nlm.SureLET.monte_carlo(2, 2),
        "SureSearch": nlm.SureSearch.random(3),
        "GroupWiener": nlm.GroupWiener(
            nlm.NLM(3, 5, h=level.clone()), patch_size=3, search_size=7, group_size=8
        ),
    }


def tuned_modules(value=0.2):
    """Modules that a later release may improve."""
    noise, level = nlm.noise, torch.tensor(value)
    models = (noise.Auto(), noise.Gaussian(), noise.Correlated(), noise.Rician())
    return {
        **{quality: nlm.Denoise(quality) for quality in ("fast", "balanced", "best")},
        **{type(model).__name__: nlm.Denoise("fast", noise=model) for model in models},
        "WithNoise": nlm.WithNoise(nlm.NLM(3, 5, strength=level), noise.PoissonGaussian(0.02, 0.0)),
        "SureLET-default": nlm.SureLET(include_input=False),
        "GroupWiener-default": nlm.GroupWiener(),
        "transform": nlm.transforms.Denoise("fast", sigma=SIGMA),
    }


def results():
    """What calls return, which users pickle too."""
    x = picture()[:1, :8, :8]
    return {
        "Analysis": nlm.Denoise("fast").analyze(x),
        "PatchBasis": nlm.functional.patch_basis(x, 3),
        "Matches": nlm.functional.svd_matches(x, SIGMA, patch_size=3, budget=20, matches=2),
        "FileResult": nlm.files.FileResult("a.png", "b.png", "done"),
        "partial": functools.partial(nlm.denoise, quality="fast"),
    }


def fields(record):
    if dataclasses.is_dataclass(record):
        return [field.name for field in dataclasses.fields(record)]
    return list(getattr(record, "_fields", ()))
