"""The command: its throughput, its memory, and resuming. Needs no data."""

import contextlib
import io
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import skimage.data
import torch
from common import noisy, race, ratio, run_parts, table
from PIL import Image

import torch_nlm as nlm
from torch_nlm.cli import main

PHOTO = torch.tensor(skimage.data.astronaut()).permute(2, 0, 1).float()


def make_folder(folder, count, side):
    folder.mkdir()
    images = [
        noisy(PHOTO.roll((7 * i, 31 * i), (1, 2))[:, :side, :side], 20, i).clamp(0, 255).byte()
        for i in range(count)
    ]
    for i, x in enumerate(images):
        Image.fromarray(x.permute(1, 2, 0).numpy()).save(folder / f"{i:04}.png")
    return torch.stack(images)


def throughput(arguments):
    rows = []
    for count, side in ((16, 512), (160, 96)):
        with tempfile.TemporaryDirectory() as root:
            images = make_folder(Path(root, "in"), count, side)

            def command(root=root):
                with contextlib.redirect_stdout(io.StringIO()):
                    main(["denoise", f"{root}/in", "-o", tempfile.mkdtemp(dir=root), "--quiet"])

            batches = images.split(2 if side == 512 else 16)
            times = race(
                {"library": lambda b=batches: [nlm.denoise(x) for x in b], "command": command}, 3
            )
            rows.append([f"{count} RGB {side}x{side}", f"{ratio(times, 'library', 'command'):.0%}"])
    table(["Folder", "Throughput, of the library's on tensors (start-up aside)"], rows)


def run(source, target, *options, kill_after=None):
    """The command's peak memory in MiB."""
    process = subprocess.Popen(
        [sys.executable, "-m", "torch_nlm", "denoise", source, "-o", target, "--quiet", *options]
    )
    # The peak that the system reports at a child's end is never less than its parent's.
    status, peak = Path(f"/proc/{process.pid}/status"), 0
    while process.poll() is None:
        if found := re.search(r"VmHWM:\s*(\d+)", status.read_text()):
            peak = int(found[1])
        if kill_after and len(list(target.glob("*.png"))) >= kill_after:
            process.kill()
        time.sleep(0.02)
    return round(peak / 1024)


def resume(arguments):
    with tempfile.TemporaryDirectory() as name:
        root = Path(name)
        for count in (100, 1000):
            make_folder(root / str(count), count, 64)
        rows = [
            [f"MiB for {count} files", run(root / str(count), root / f"out{count}")]
            for count in (100, 1000)
        ]
        run(root / "1000", root / "broken", kill_after=500)
        rows.append(["MiB for the resumed half", run(root / "1000", root / "broken")])
        files = [
            {p.name: p.read_bytes() for p in (root / out).iterdir()}
            for out in ("out1000", "broken")
        ]
        table(
            ["", "Result"],
            [*rows, ["Killed and resumed equals unbroken, byte for byte", files[0] == files[1]]],
        )


if __name__ == "__main__":
    run_parts(__doc__, {"throughput": throughput, "resume": resume}, data=False)
