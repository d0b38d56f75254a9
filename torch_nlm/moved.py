"""The paths under which earlier releases pickled objects that have since moved."""

import sys
from types import ModuleType

from .analysis import Analysis
from .methods.h_rule import HRule
from .noise.profile import NoiseProfile

_OLD_PATHS: dict[str, dict[str, object]] = {
    "core.call": {"Analysis": Analysis},
    "core.profile": {"NoiseProfile": NoiseProfile},
    "core.rules": {"HRule": HRule},
}


def register_old_paths() -> None:
    """Make each old module importable, so that `pickle` finds the objects in it."""
    for path, contents in _OLD_PATHS.items():
        module = ModuleType(f"{__package__}.{path}")
        vars(module).update(contents)
        sys.modules[module.__name__] = module
