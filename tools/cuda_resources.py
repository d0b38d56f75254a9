"""Print what each float32 CUDA kernel uses, and the occupancy that follows. Fails on a spill.

    python tools/cuda_resources.py [7.5 8.0 9.0 12.0]

Shared memory is dynamic, so it is given for a 7x7 patch and a 21x21 search. Needs nvcc, no GPU.
"""

import os
import re
import sys
import tempfile
from pathlib import Path

import native_build

# Per multiprocessor: threads, blocks and shared bytes; then the bytes reserved for each block.
LIMITS = {
    "75": (1024, 16, 64 * 1024, 0),
    "80": (2048, 32, 164 * 1024, 1024),
    "90": (2048, 32, 228 * 1024, 1024),
    "120": (1536, 24, 100 * 1024, 1024),
}
REGISTERS = 65536
PATHS = ("staged", "separable", "direct")
MODES = ("plain", "slopes", "aggregated")
ENTRY = re.compile(
    r"entry function '(\S+)' for 'sm_(\d+)'.*?(\d+) bytes spill stores.*?Used (\d+) registers", re.S
)


def tile(halo):
    return (16 + 2 * halo) * (32 + 2 * halo)


def box(radius, margin):
    return (16 + 2 * (margin + radius)) * (64 + 4 * margin + 2 * radius) if radius else 0


def describe(name, numbers):
    """A kernel's label, threads per block and shared bytes, as its launcher computes them."""
    if name == "window_forward":
        path, members, channels, mode = numbers
        label = f"forward, {PATHS[path]}, {MODES[mode]}, {members} h, {channels} ch"
        cover = int(mode == 2)
        cells = (box(3, cover) + box(cover, 0)) * (path < 2)
        cells += channels * (tile(13 + cover) + (1 + (mode == 1)) * tile(10)) * (path == 0)
        return label, 256, 4 * cells
    if name == "window_backward":
        path, cover = numbers
        cells = box(3, 3) + box(cover, 3) + box(3, 0) + box(3, cover) + box(cover, 0)
        cells = cells * (path < 2) + (tile(16 + cover) + 3 * tile(13 + cover)) * (path == 0)
        return f"backward, {PATHS[path]}, {MODES[2 * cover]}", 256, 4 * cells
    if name == "project":
        return f"project, {'staged' if numbers[0] else 'direct'}", 256, 4 * tile(3) * numbers[0]
    return name.replace("_", " "), 32, 8 * (33 * 33 if name == "match_patches" else 256)


def occupancy(architecture, registers, threads, shared):
    most_threads, most_blocks, most_shared, reserved = LIMITS[architecture]
    warps = REGISTERS // 4 // (-(-registers // 8) * 256) * 4
    blocks = min(most_blocks, most_threads // threads, warps * 32 // threads)
    return min(blocks, most_shared // max(shared + reserved, 1)) * threads / most_threads


def main():
    os.environ["TORCH_CUDA_ARCH_LIST"] = " ".join(sys.argv[1:] or ["7.5", "8.0", "9.0", "12.0"])
    with tempfile.TemporaryDirectory() as folder:
        flags = ["-Xptxas=-v", "-Werror=all-warnings"]
        report = native_build.build_cuda(Path(folder, "library.so"), flags)
    rows, spills = {}, []
    for symbol, architecture, spilled, registers in ENTRY.findall(report):
        found = re.search(r"cuda\d+([a-z_]+)If(.*?)EEv", symbol)
        if found:
            numbers = [int(n) for n in re.findall(r"[bEi](\d+)E", found[2] + "E")]
            label, threads, shared = describe(found[1], numbers)
            share = occupancy(architecture, int(registers), threads, shared)
            rows.setdefault((label, shared), {})[int(architecture)] = f"{registers}, {share:.0%}"
            spills += [f"{label} spills {spilled} bytes on sm_{architecture}"] * (spilled != "0")
    columns = sorted(next(iter(rows.values())))
    print("| Kernel | Shared KiB |", " | ".join(f"sm_{c}" for c in columns), "|")
    print("|---" * (2 + len(columns)) + "|")
    for (label, shared), cells in sorted(rows.items()):
        print(f"| {label} | {shared / 1024:.1f} |", " | ".join(cells[c] for c in columns), "|")
    sys.exit("\n".join(spills) or 0)


if __name__ == "__main__":
    main()
