"""Write the fixtures of a release, with that release first on the path.

PYTHONPATH=RELEASE_CHECKOUT:tests python tests/promises/record.py tests/promises/releases/COMMIT
"""

import gzip
import io
import json
import os
import sys
import zipfile
from pathlib import Path

import fits
import surface
import torch
from PIL import Image
from support import psnr

import torch_nlm as nlm
from torch_nlm.cli import main


def write_table(path, rows):
    lines = [f" {json.dumps(name)}: {json.dumps(value)}" for name, value in rows.items()]
    Path(path).write_text("{\n" + ",\n".join(lines) + "\n}\n")


def write_pickle(path, value):
    with gzip.GzipFile(path, "wb", mtime=0) as file:
        torch.save(value, file)


def record_fits():
    """Store each fit with a noisy image, the clean one, and the PSNR that this release reaches."""
    stored, pickled = {}, {}
    for name, case in fits.CASES.items():
        module, (clean, noisy) = fits.fitted(case), fits.unseen_pair(case)
        stored[name] = {"state": module.state_dict(), "clean": clean, "noisy": noisy}
        stored[name]["psnr"] = psnr(module(noisy.float()), clean)
        if name in fits.PICKLED:
            pickled[name] = module
    write_pickle("fits.pt.gz", stored)
    write_pickle("fitted_modules.pt.gz", pickled)


def record_fit_file():
    """Store what `torch-nlm fit` writes, and a picture that it denoised with that file."""
    Path("fit-job").mkdir(exist_ok=True)
    for name, x in zip(("clean", "noisy"), fits.unseen_pair(fits.CASES["photons"]), strict=True):
        Image.fromarray((160 * x[0]).round().byte().numpy()).save(f"fit-job/{name}.png")
    assert main(["fit", "fit-job/noisy.png", "-o", "fit-job/fit.pt"]) == 0
    denoising = ["denoise", "fit-job/noisy.png", "-o", "fit-job/denoised.png"]
    assert main([*denoising, "--fitted", "fit-job/fit.pt"]) == 0


def write_archive(path, save, program):
    """Compress a saved program, and leave out the entries that hold paths of source files."""
    save(program, saved := io.BytesIO())
    with zipfile.ZipFile(saved) as whole, zipfile.ZipFile(kept := io.BytesIO(), "w") as archive:
        for entry in whole.infolist():
            if not entry.filename.endswith(".debug_pkl"):
                archive.writestr(entry, whole.read(entry))
    Path(path).write_bytes(gzip.compress(kept.getvalue(), mtime=0))


def record_programs():
    """Store exports and traces, and their outputs for a batch of another size than the example."""
    Path("programs").mkdir(exist_ok=True)
    x = torch.stack([surface.picture().float().roll(shift, -1) for shift in range(5)])
    example, batch = x[:2].clone(), x[2:].clone()
    basis = surface.exact_modules()["PCANLM"].basis
    exported = {
        "NLM": nlm.NLM(3, 5),
        "PCANLM": nlm.PCANLM(3, 5, 4),
        "SureLET": nlm.SureLET([nlm.NLM(3, 5), nlm.PCANLM(3, 5, 4)]),
        "WithNoise": nlm.WithNoise(nlm.NLM(3, 5)).fit(x.repeat(1, 1, 3, 3)),
        "Denoise": fits.fitted(fits.CASES["camera, balanced"]),
    }
    traced = {
        "NLM": nlm.NLM(3, 5, h=0.2),
        "nlm": lambda x: nlm.functional.nlm(x, 0.1, patch_size=3, search_size=5),
        "pca_nlm": lambda x: nlm.functional.pca_nlm(x, 0.1, patch_size=3, basis=basis),
    }
    outputs = {}
    for name, module in exported.items():
        any_batch = [{0: torch.export.Dim("batch")}]
        program = torch.export.export(module, (example,), dynamic_shapes=any_batch)
        for node in program.graph.nodes:
            node.meta.pop("stack_trace", None)
        write_archive(f"programs/{name}.pt2.gz", torch.export.save, program)
        outputs[f"{name}.pt2.gz"] = module(batch)
    for name, function in traced.items():
        path = f"{name}-{'module' if name.isupper() else 'function'}.trace.gz"
        write_archive(f"programs/{path}", torch.jit.save, torch.jit.trace(function, example))
        outputs[path] = function(batch)
    version = torch.__version__.partition("+")[0]
    write_pickle("programs/outputs.pt.gz", {"torch": version, "input": batch, "outputs": outputs})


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
    record_fits()
    record_fit_file()
    record_programs()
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
