"""Write the fixtures of a release, with that release first on the path.

PYTHONPATH=RELEASE_CHECKOUT python tests/promises/record.py tests/promises/releases/COMMIT
"""

import gzip
import json
import os
import sys
from pathlib import Path

import surface
import torch
from PIL import Image

import torch_nlm as nlm


def write_table(path, rows):
    lines = [f" {json.dumps(name)}: {json.dumps(value)}" for name, value in rows.items()]
    Path(path).write_text("{\n" + ",\n".join(lines) + "\n}\n")


def write_pickle(path, value):
    with gzip.GzipFile(path, "wb", mtime=0) as file:
        torch.save(value, file)


@torch.no_grad()
def record():
    write_table("signatures.json", surface.signatures())
    write_table("flags.json", surface.flags())
    x, exact = surface.picture(), surface.exact_modules()
    modules = exact | surface.tuned_modules()
    write_pickle("modules.pt.gz", modules)
    write_pickle("states.pt.gz", {name: module.state_dict() for name, module in modules.items()})
    outputs = {name: module(x, surface.SIGMA)[0].float() for name, module in exact.items()}
    write_pickle("outputs.pt.gz", {"input": x, **outputs})
    write_pickle("names.pt.gz", surface.public_objects())
    write_pickle("results.pt.gz", surface.results())
    write_pickle("fits.pt.gz", surface.fits())
    nlm.HRule(0.9, 2.5).save("rule.json")

    Path("in").mkdir(exist_ok=True)
    Image.fromarray((255 * x[0]).clamp(0, 255).byte().numpy()).save("in/a.png")
    Path("in/empty.png").touch()
    for name, options in surface.JOBS.items():
        nlm.files.denoise_files("in", name, report=f"{name}.jsonl", **options)


if __name__ == "__main__":
    Path(sys.argv[1]).mkdir(parents=True, exist_ok=True)
    os.chdir(sys.argv[1])
    record()
    print(f"recorded {Path(nlm.__file__).parent}")
