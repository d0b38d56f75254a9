"""Give the command damaged files, under caps on time and memory.

    python tools/fuzz_files.py [--cases N] [--seed N] [KIND ...]

Each case is a small, sound file with a few bytes changed, most often in its structure. It has to be
refused with a cause other than memory, or give an output that can be read again. A case that
doesn't, or that ends the process, is kept in fuzz-failures/, and the exit status is then 1.
"""

import argparse
import collections
import faulthandler
import io
import logging
import multiprocessing
import re
import resource
import shutil
import struct
import sys
import tempfile
import warnings
from pathlib import Path

import h5py
import mrcfile
import nibabel
import numpy as np
import pydicom
import tifffile
import torch
from PIL import Image

import torch_nlm as nlm

SECONDS, EXTRA_BYTES, MAX_PIXELS = 10, 2**29, 10**6
EXTREMES = (0, 1, 2, 3, 8, 16, 24, 255, 2**15, 2**16 - 1, 2**20, 2**31 - 1, 2**32 - 1)
RGB = np.random.default_rng(0).normal(120, 12, (24, 20, 3)).astype("u1")
GREY, STACK = RGB[..., 0], np.moveaxis(np.tile(RGB, 2), -1, 0).astype("u2")


def tiff(pixels, **options):
    return lambda path: tifffile.imwrite(path, pixels, **options)


def pyramid(path):
    with tifffile.TiffWriter(path, ome=True) as writer:
        writer.write(STACK, subifds=1, tile=(16, 16), compression="zlib", metadata={"axes": "ZYX"})
        writer.write(STACK[:, ::2, ::2], subfiletype=1, tile=(16, 16), compression="zlib")


def masked(path):
    with tifffile.TiffWriter(path) as writer:
        writer.write(GREY.astype("f4"), metadata=None, extratags=[(42113, 2, 0, "-9999", True)])
        writer.write(GREY > 110, photometric="mask", subfiletype=4, metadata=None)


def pillow(mode="RGB", **options):
    return lambda path: Image.fromarray(RGB).convert(mode).save(path, **options)


def hdf5(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("a/raw", data=STACK, chunks=(2, 16, 16), compression="gzip")


def dicom(name):
    return lambda path: shutil.copy(Path(pydicom.__file__).parent / "data/test_files" / name, path)


KINDS = {
    "strips.tif": tiff(RGB, rowsperstrip=7),
    "tiles.tif": tiff(RGB, tile=(16, 16), compression="lzw", predictor=True, bigtiff=True),
    "planar.tif": tiff(STACK[:3], photometric="rgb", planarconfig="separate", byteorder=">"),
    "packed.tif": tiff(STACK[0], bitspersample=12),
    "jpeg.tif": tiff(RGB, compression="jpeg", rowsperstrip=16),
    "lerc.tif": tiff(GREY.astype("f4"), compression="lerc"),
    "imagej.tif": tiff(STACK, imagej=True, truncate=True),
    "shaped.tif": tiff(STACK, compression="zstd"),
    "pyramid.tif": pyramid,
    "masked.tif": masked,
    "palette.tif": pillow("P"),
    "exif.tif": pillow(tiffinfo={34665: {36867: "2020:01:02 03:04:05"}}),
    "a.png": pillow("RGBA", dpi=(72, 72)),
    "a.jpg": pillow(),
    "a.webp": pillow(),
    "a.bmp": pillow("P"),
    "a.ppm": pillow(),
    "a.npy": lambda path: np.save(path, STACK),
    "a.nii": lambda path: nibabel.save(nibabel.Nifti1Image(STACK.T, np.eye(4)), path),
    "a.mrc": lambda path: mrcfile.write(path, STACK),
    "a.h5": hdf5,
    "plain.dcm": dicom("MR_small.dcm"),
    "rle.dcm": dicom("MR_small_RLE.dcm"),
}


def fields(content):
    """The places of a TIFF's links and of its tags' fields; and those of its directories."""
    places = []
    with tifffile.TiffFile(io.BytesIO(content)) as file:
        form = file.tiff
        for page in (each for top in file.pages for each in (top, *(top.pages or ()))):
            for tag in page.tags:
                places += [tag.offset + at for at in (0, 2, 4, 4 + form.offsetsize)]
                places += [tag.valueoffset] * 2
            places += [page.offset + form.tagnosize + len(page.tags) * form.tagsize] * 4
        return places, [page.offset for page in file.pages]


def damaged(content, places, offsets, rng):
    content, order = bytearray(content), ">" if content.startswith(b"MM") else "<"
    for _ in range(rng.integers(1, 4)):
        anywhere = rng.integers(len(content) if rng.random() < 0.3 else min(len(content), 1500))
        at = int(rng.choice(places) if places and rng.random() < 0.8 else anywhere)
        value = int(
            rng.choice([*EXTREMES, *offsets, rng.integers(len(content)), rng.integers(400)])
        )
        new = struct.pack(order + "I", value) if value >= 2**16 else struct.pack(order + "H", value)
        content[at : at + len(new)] = new
        numbers = list(re.finditer(rb'(?<=[=\[ "])\d+', content))
        if numbers and rng.random() < 0.15:  # in a description
            number = numbers[rng.integers(len(numbers))]
            longer = b"9" * rng.integers(1, 11) + content[number.end() :][:1]
            content[number.start() : number.start() + len(longer)] = longer
    return content[: rng.integers(len(content))] if rng.random() < 0.05 else content


def verdict(path):
    """None if all is well, and the status."""
    options = {"denoiser": nlm.NLM(1, 3, h=20), "max_pixels": MAX_PIXELS, "datasets": "*"}
    output = path.parent / "out" / path.name
    (result,) = nlm.files.denoise_files(path, output, **options)
    if result.error:
        return ("memory" if "memory" in result.error.lower() else None), "refused"
    (again,) = nlm.files.denoise_files(output, output.with_stem("again"), **options)
    return again.error, result.status


def work(folder, kind, seed, cases, done, reports):
    logging.disable(logging.CRITICAL)
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    path = folder / kind
    path.unlink(missing_ok=True)
    KINDS[kind](path)
    content = path.read_bytes()
    places, offsets = fields(content) if kind.endswith(".tif") else ([], [])
    assert verdict(path) == (None, "done")
    in_use = int(re.search(r"VmData:\s*(\d+)", Path("/proc/self/status").read_text())[1])
    resource.setrlimit(resource.RLIMIT_DATA, (1024 * in_use + EXTRA_BYTES,) * 2)
    while done.value < cases:
        path.write_bytes(
            damaged(content, places, offsets, np.random.default_rng([seed, done.value]))
        )
        faulthandler.dump_traceback_later(SECONDS, exit=True, file=sys.__stderr__)
        fault, status = verdict(path)
        faulthandler.cancel_dump_traceback_later()
        if fault:
            keep(path, done.value, fault)
        reports[["refused", "done", "copied"].index(status) if not fault else 3] += 1
        done.value += 1


def keep(path, case, fault):
    Path("fuzz-failures").mkdir(exist_ok=True)
    print(shutil.copy(path, f"fuzz-failures/{case}-{path.name}"), fault, flush=True)


def fuzz(kind, seed, cases):
    """How many cases were refused, denoised, copied, and went wrong."""
    done, counts = multiprocessing.Value("i", 0), multiprocessing.Array("i", 4)
    with tempfile.TemporaryDirectory() as folder:
        while done.value < cases:
            arguments = (Path(folder), kind, seed, cases, done, counts)
            worker = multiprocessing.get_context("fork").Process(target=work, args=arguments)
            worker.start()
            worker.join()
            if worker.exitcode:
                keep(Path(folder, kind), done.value, f"the process ended with {worker.exitcode}")
                counts[3] += 1
                done.value += 1
    return collections.Counter(
        dict(zip(("refused", "denoised", "copied", "wrong"), counts, strict=True))
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", metavar="KIND", help="or a part of one, such as .tif")
    parser.add_argument("--cases", type=int, default=1000, help="of each kind")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    total = collections.Counter()
    for kind in (kind for kind in KINDS if any(part in kind for part in arguments.kinds or [""])):
        counts = fuzz(kind, arguments.seed, arguments.cases)
        print(kind, dict(counts), flush=True)
        total += counts
    print("all", dict(total))
    return int(total["wrong"] > 0)


if __name__ == "__main__":
    sys.exit(main())
