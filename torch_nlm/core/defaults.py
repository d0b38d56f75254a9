"""The numbers that tools/fit_defaults.py fits on training images."""

import json
from pathlib import Path

FITTED = json.loads((Path(__file__).parent.parent / "defaults.json").read_text(encoding="utf-8"))
