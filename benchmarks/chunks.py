"""Data in chunks: the time of dask arrays, and the command's memory on large stores. Needs no data.

python benchmarks/chunks.py [PART ...]
"""

import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import dask.array as da
import h5py
import numpy as np
import skimage.data
import torch
import zarr
from common import race, ratio, run_parts, table

import torch_nlm as nlm

SCENE = skimage.data.camera().astype(np.float32)
CAP, WORKING_MEGABYTES, LARGE = 5 * 2**28, 450, (1280, 1024, 1024)


def block(shape, first=0):
    """Slices of a scene that drifts, with noise of sigma 20; or one picture."""
    *depth, height, width = shape
    tiled = np.tile(SCENE, (-(-height // 512), -(-width // 512)))
    slices = [np.roll(tiled, z // 2, 1)[:height, :width] for z in first + np.arange(*depth or [1])]
    noise = np.random.default_rng(first).standard_normal(shape, np.float32)
    return np.reshape(slices, shape) + 20 * noise


def time_in_chunks(_):
    """Over the plain call's in memory. With three chunks along each axis that is cut, one of which
    has a halo on all sides."""
    rows = []
    for quality, shape, chunk in [
        ("fast", (3072, 3072), 1024),
        ("balanced", (8192, 8192), 4096),
        ("fast", (512, 512, 512), 256),
        ("balanced", (96, 960, 960), 480),
    ]:
        x, options = block(shape), {"quality": quality, "spatial_dims": len(shape)}
        lazy = da.from_array(x, chunk)
        calls = {
            "memory": lambda x=x, o=options: nlm.denoise(x, **o),
            "chunks": lambda x=lazy, o=options: nlm.denoise(x, **o).compute(scheduler="sync"),
        }
        times = race(calls, 1, warms_up=False)
        rows.append([quality, "x".join(map(str, shape)), chunk, ratio(times, "chunks", "memory")])
        print(rows[-1], times, file=sys.stderr)
    table(["Level", "Array", "Chunks' side", "Time"], rows)


def capped(words, is_due=lambda: False, megabytes=WORKING_MEGABYTES, cap=CAP):
    """The command's peak of resident memory, and its exit status. It is killed when that is due, or
    over the cap."""
    start = [sys.executable, "-m", "torch_nlm", "denoise", "-q", "--quality", "fast"]
    start += ["--spatial-dims", "3", "--working-memory", str(megabytes)]
    with subprocess.Popen([*start, *words]) as process:
        status, peak = Path(f"/proc/{process.pid}/status"), 0
        while process.poll() is None:
            if found := re.search(r"VmHWM:\s*(\d+)", status.read_text()):
                peak = 1024 * int(found[1])
            if is_due() or peak > cap:
                process.kill()
            time.sleep(0.1)
    return peak, process.returncode


def memory(_):
    """Over that for a tiny volume."""
    with tempfile.TemporaryDirectory() as name:
        os.chdir(name)
        for side in (24, 400):
            np.save(f"{side}.npy", block((side,) * 3))
        idle, _ = capped(["24.npy", "-o", "b.npy"])
        limits = (200, 450, 800, 2000)
        peaks = [capped(["400.npy", "-o", "b.npy"], megabytes=n, cap=np.inf)[0] for n in limits]
    table(["--working-memory", *map(str, limits)], [["MB", *((p - idle) // 10**6 for p in peaks)]])
    print(f"A tiny volume takes {idle // 10**6} MB")


def stores(_):
    """5 GiB under a cap of a quarter of that, killed halfway and resumed. Takes half an hour."""
    rows, slab = [], (32, *LARGE[1:])
    with tempfile.TemporaryDirectory() as name:
        os.chdir(name)
        layout = {"shape": LARGE, "dtype": "f4", "chunks": (32, 128, 128)}
        with h5py.File("a.h5", "w") as file:
            arrays = [zarr.create_array("a.zarr", **layout), file.create_dataset("raw", **layout)]
            for first in range(0, LARGE[0], slab[0]):
                values = block(slab, first)
                for array in arrays:
                    array[first : first + slab[0]] = values
        layer = nlm.Denoise("fast", spatial_dims=3).fit(da.from_zarr("a.zarr"))
        # A column through all the bricks along one axis, with the halo around it.
        halo, inner = layer.reach, np.s_[:, 300:500, 400:600]
        around = zarr.open("a.zarr")[:, 300 - halo : 500 + halo, 400 - halo : 600 + halo]
        expected = layer(torch.tensor(around))[:, halo:-halo, halo:-halo].numpy()

        def is_halfway():
            logs = (log.read_text() for log in Path().glob(".*.resume/parts.jsonl"))
            done = re.findall(r'"part": \[(\d+)', "".join(logs))
            return sum(map(int, done)) > np.prod(LARGE) / 2

        for output, more in (("b.zarr", []), ("b.h5", ["--dataset", "raw"])):
            words = [output.replace("b", "a"), "-o", output, *more]
            before, _ = capped(words, is_halfway)
            is_absent = not os.path.exists(output)
            after, status = capped(words)
            array = h5py.File(output)["raw"] if more else zarr.open(output)
            difference = f"{np.abs(array[inner] - expected).max():.1e}"
            rows.append([output, round(max(before, after) / 2**20), is_absent, status, difference])
            print(rows[-1], file=sys.stderr)
        planes = range(0, LARGE[0], slab[0])
        is_same = all(
            np.array_equal(*(each[z : z + slab[0]] for each in (array, zarr.open("b.zarr"))))
            for z in planes
        )
    header = [
        "Output",
        "Peak MiB",
        "Absent when killed",
        "Exit",
        "From the fitted filter's, at most",
    ]
    table(header, rows)
    print("The two outputs are equal:", is_same)


if __name__ == "__main__":
    run_parts(__doc__, {"time": time_in_chunks, "memory": memory, "stores": stores}, data=False)
