"""Run jobs on a disk with every amount of free space. test_full_disk.py mounts the disk.

It prints how many jobs failed, and stops with an error if one lost or spoilt anything.
"""

import os
import shutil
import sys
import warnings
from pathlib import Path

import nibabel
import numpy as np
import tifffile
from files import videos
from files.helpers import contents, grainy
from files.stores import samples
from PIL import Image

import torch_nlm as nlm
from torch_nlm.files import denoise_files, paging

PAGE = 4096
# Whole numbers pack better than their denoised values, so a copy fits where a result doesn't.
VOLUME = grainy((6, 32, 48), dtype="f4").round()
COLOURS = grainy((72, 80, 3))
WRITERS = {
    **{f"a.{kind}": Image.fromarray(COLOURS).save for kind in ("png", "jpg", "webp", "bmp", "ppm")},
    "a.tif": lambda path: tifffile.imwrite(path, VOLUME, compression="zlib"),
    "a.npy": lambda path: np.save(path, VOLUME),
    "a.nii": nibabel.Nifti1Image(VOLUME, np.eye(4)).to_filename,
    "a.nii.gz": nibabel.Nifti1Image(VOLUME, np.eye(4)).to_filename,
    "a.zarr": lambda path: samples.save_zarr(path, VOLUME),
    "a.ome.zarr": lambda path: samples.save_ome(path, VOLUME[:, :16, :32]),
    "a.h5": lambda path: samples.save_hdf5(path, VOLUME, chunks=(1, 16, 16)),
    "a.mrc": lambda path: samples.save_mrc(path, VOLUME),
    "a.mrc.gz": lambda path: samples.save_mrc(path, VOLUME),
    "a.dcm": lambda path: samples.dicom_slice(grainy((96, 96), dtype="i2"), 0).save_as(
        path, enforce_file_format=True
    ),
    "a.mp4": lambda path: videos.save(path, sound="aac"),
    "a.mkv": lambda path: videos.save(path, "ffv1"),
    "a.avi": lambda path: videos.save(path, "rawvideo", times=range(3)),
    "a.ts": lambda path: videos.save(path, sound="aac"),
    "a.y4m": lambda path: videos.save(path, "rawvideo", times=range(3)),
}


def content_of(path):
    return contents(path) if path.is_dir() else path.read_bytes() if path.exists() else None


def run(source, output):
    """Return the cause of a failure, or None."""
    options = {"datasets": "scan/raw"} if source.suffix == ".h5" else {}
    try:
        (result,) = denoise_files(
            source, output, denoiser=nlm.NLM(3, 3, h=9), overwrite=True, **options
        )
    except OSError as error:
        return str(error)
    return result.error


def failures_until_it_fits(disk, name, is_in_place):
    source, ballast = disk / name, disk / "ballast"
    output = source if is_in_place else disk / "out" / name
    WRITERS[name](source)
    before = content_of(source)
    assert run(source, disk / "whole" / name) is None
    whole = content_of(disk / "whole" / name)
    for failures in range(1000):
        ballast.write_bytes(b"")
        ballast.write_bytes(bytes(shutil.disk_usage(disk).free - failures * PAGE))
        if (error := run(source, output)) is None:
            break
        assert "space" in error, (name, error)
        assert content_of(source) == before, name
        assert is_in_place or content_of(output) in (None, whole), name
    assert content_of(output) == whole, name
    assert is_in_place or content_of(source) == before, name
    for path in disk.iterdir():
        shutil.rmtree(path) if path.is_dir() else path.unlink()
    return failures


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    paging.LARGE = int(os.environ.get("LARGE", paging.LARGE))
    for name in WRITERS:
        for is_in_place in (False, True)[: 1 if name == "a.dcm" else 2]:
            print(name, failures_until_it_fits(Path(sys.argv[1]), name, is_in_place), flush=True)
