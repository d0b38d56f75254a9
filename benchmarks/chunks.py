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
QUICK = ["--dataset", "raw", "--method", "nlm", "--patch-size=3", "--search-size=3", "--h=20"]


def block(shape, first=0):
    """Slices of a scene that drifts, with noise of sigma 20; or one picture."""
    *depth, height, width = shape
    tiled = np.tile(SCENE, (-(-height // 512), -(-width // 512)))
    slices = [np.roll(tiled, z // 2, 1)[:height, :width] for z in first + np.arange(*depth or [1])]
    noise = np.random.default_rng(first).standard_normal(shape, np.float32)
    return np.reshape(slices, shape) + 20 * noise


def time_in_chunks(_):
    """Over the plain call's in memory, with the fit included."""
    rows = []
    for quality, shape, chunk in [
        ("fast", (6144, 6144), 2048),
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
    table(["Level", "Array", "Chunks' side", "Time"], rows)


def capped(words, is_due=lambda: False, megabytes=WORKING_MEGABYTES, cap=CAP):
    """The command's peak of resident memory, and its exit status. It is killed when that is due, or
    over the cap."""
    start = [sys.executable, "-m", "torch_nlm", "denoise", "-q", "--quality", "fast"]
    start += [
        "--working-memory",
        str(megabytes),
        *([] if "--axes" in words else ["--spatial-dims", "3"]),
    ]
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
        mixing = np.random.default_rng(0).random((200, 4), np.float32)
        cube = np.tensordot(mixing, [np.rot90(SCENE, turns) for turns in range(4)], 1)
        np.save("cube.npy", cube + 20 * np.random.default_rng(1).standard_normal(cube.shape, "f4"))
        idle, _ = capped(["24.npy", "-o", "b.npy"])
        limits = (200, 450, 800, 2000)

        def row(name, *words):
            peaks = (capped([*words, "-o", "b.npy"], megabytes=n, cap=np.inf)[0] for n in limits)
            return [name, *((peak - idle) // 10**6 for peak in peaks)]

        rows = [row("Volume", "400.npy"), row("Cube", "cube.npy", "--axes", "CYX")]
    table(["--working-memory", *map(str, limits)], rows)
    print(f"A tiny volume takes {idle // 10**6} MB")


def is_halfway():
    logs = (log.read_text() for log in Path().glob(".*.resume/parts.jsonl"))
    return sum(map(int, re.findall(r'"part": \[(\d+)', "".join(logs)))) > np.prod(LARGE) / 2


def killed_and_resumed(suffix, words, layer, halo):
    """A row of the table. A column through all the tiles along one axis is checked."""
    words = [f"a.{suffix}", "-o", f"b.{suffix}", *words]
    before, _ = capped(words, is_halfway)
    is_absent = not os.path.exists(f"b.{suffix}")
    after, status = capped(words)
    output = zarr.open("b.zarr") if suffix == "zarr" else h5py.File("b.h5")["raw"]
    around = zarr.open("a.zarr")[:, 300 - halo : 500 + halo, 400 - halo : 600 + halo]
    expected = layer(torch.tensor(around))[:, halo:-halo, halo:-halo].numpy()
    difference = np.abs(output[:, 300:500, 400:600] - expected).max()
    return [suffix, round(max(before, after) / 2**20), is_absent, status, f"{difference:.1e}"]


def stores(_):
    """5 GiB under a cap of a quarter of that. Zarr takes half an hour; HDF5 gets a quick filter."""
    with tempfile.TemporaryDirectory() as name:
        os.chdir(name)
        layout = {"shape": LARGE, "dtype": "f4", "chunks": (32, 128, 128)}
        with h5py.File("a.h5", "w") as file:
            arrays = [zarr.create_array("a.zarr", **layout), file.create_dataset("raw", **layout)]
            for first in range(0, LARGE[0], 32):
                values = block((32, *LARGE[1:]), first)
                for array in arrays:
                    array[first : first + 32] = values
        fitted = nlm.Denoise("fast", spatial_dims=3).fit(da.from_zarr("a.zarr"))
        rows = [
            killed_and_resumed("zarr", [], fitted, fitted.reach),
            killed_and_resumed("h5", QUICK, nlm.NLM(3, 3, h=20, spatial_dims=3), 2),
        ]
    table(["", "Peak MiB", "Absent when killed", "Exit", "From the whole's result, at most"], rows)


if __name__ == "__main__":
    run_parts(__doc__, {"time": time_in_chunks, "memory": memory, "stores": stores}, data=False)
