"""The paths under which earlier releases pickled objects that have since moved."""

import sys
from types import ModuleType, SimpleNamespace

from .analysis import Analysis
from .methods.h_rule import HRule
from .modules.one_call import denoise
from .noise.profile import NoiseProfile

_OLD_PATHS: dict[str, dict[str, object]] = {
    "core.call": {"Analysis": Analysis},
    "core.profile": {"NoiseProfile": NoiseProfile},
    "core.rules": {"HRule": HRule},
    "modules.denoise": {"denoise": denoise},
    # A fit in format 1 names these two, and discards them when it is migrated.
    "modules.fitted": {"_read_switches_anew": None},
    "modules.switches": {"Switches": SimpleNamespace},
}


def register_old_paths() -> None:
    """Make each old module importable, so that `pickle` finds the objects in it."""
    for path, contents in _OLD_PATHS.items():
        name = f"{__package__}.{path}"
        vars(sys.modules.setdefault(name, ModuleType(name))).update(contents)
