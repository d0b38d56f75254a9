import importlib
import sys

from . import STEPS

name = sys.argv[1]
getattr(importlib.import_module(f".{STEPS[name].module}", __package__), name)()
