"""The steps that look inside a call, with torch's profiler and with Nsight Compute (ncu).

`python -m gpu_steps.profiles` makes the calls that ncu measures.
"""

import collections
import csv
import itertools
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import torch
from torch.autograd import DeviceType

from .measuring import IS_DRY_RUN, on_gpu, record, recording_faults
from .workloads import BATCH, HD, ONE, call_of

PROFILED = [
    ("NLM", BATCH),
    ("fitted balanced", BATCH),
    ("blind balanced", BATCH),
    ("blind balanced", ONE),
    ("video", HD),
]
_LONGEST = 8
# ncu takes long to start, so one process makes all these calls, and ends each with this kernel.
WITH_FLOORS, _SEPARATOR = ("NLM", "fitted fast", "fitted balanced"), "spin_kernel"
METRICS = {
    "ns": "gpu__time_duration.sum",
    "Issue slots, %": "smsp__issue_active.avg.pct_of_peak_sustained_elapsed",
    "DRAM, %": "dram__throughput.avg.pct_of_peak_sustained_elapsed",
    "Occupancy, %": "sm__warps_active.avg.pct_of_peak_sustained_active",
    "Registers": "launch__registers_per_thread",
}
NCU_OPTIONS = [
    *("--clock-control", "none", "--profile-from-start", "off"),
    *("--csv", "--page", "raw", "--print-units", "base", "--metrics", ",".join(METRICS.values())),
]


def _profile_case(name, size):
    call = call_of(name, size)
    call()
    kind = "CPU" if IS_DRY_RUN else "CUDA"
    activity = getattr(torch.profiler.ProfilerActivity, kind)
    with torch.profiler.profile(activities=[activity]) as profiler:
        call()
        torch.cuda.synchronize()
    spent, launches = collections.Counter(), collections.Counter()
    for event in profiler.events():
        if event.device_type == getattr(DeviceType, kind) and not event.is_user_annotation:
            for key in ("all kernels", event.name.removeprefix("void at::native::")[:60]):
                spent[key] += event.time_range.elapsed_us() / 1000
                launches[key] += 1
    for kernel, ms in spent.most_common(1 + _LONGEST):
        record(f"Profile of {name}, {size}", kernel, {"ms": ms, "Launches": launches[kernel]})


@on_gpu()
def profile():
    for name, size in PROFILED:
        with recording_faults(f"Profile of {name}, {size}", "all kernels"):
            _profile_case(name, size)


def launches_in(report):
    """Return each launch's kernel and metrics. ncu's log has messages, a header and then units."""
    rows = list(csv.DictReader(line for line in report.splitlines() if line.startswith('"')))[1:]
    return [
        (row["Kernel Name"], {k: float(row[v].replace(",", "")) for k, v in METRICS.items()})
        for row in rows
    ]


def floor_ms(metrics):
    """Return the time of a launch if it used all of the issue slots or all of the bandwidth."""
    return 1e-8 * metrics["ns"] * max(metrics["Issue slots, %"], metrics["DRAM, %"])


def _record_floors(name, launches):
    total = sum(metrics["ns"] for _, metrics in launches) / 1e6
    floor = sum(floor_ms(metrics) for _, metrics in launches)
    record("Floors", f"{name}, {HD}: all kernels", {"ms": total, "Floor, ms": floor})
    for kernel, metrics in sorted(launches, key=lambda launch: -launch[1]["ns"])[:4]:
        cells = {"ms": metrics["ns"] / 1e6, "Floor, ms": floor_ms(metrics)}
        cells |= {key: value for key, value in metrics.items() if key != "ns"}
        record("Floors", f"{name}: {kernel:.40}", cells)


def floors():
    command = [sys.executable, "-m", __name__]
    if IS_DRY_RUN or not shutil.which("ncu"):
        subprocess.run(command, check=True)
        record("Floors", "every call", {"ms": "not measured without ncu"})
        return
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder, "ncu.csv")
        subprocess.run(["ncu", *NCU_OPTIONS, "--log-file", log, *command])
        print(report := log.read_text())
    runs = itertools.groupby(launches_in(report), lambda launch: _SEPARATOR in launch[0])
    calls = [list(launches) for is_separator, launches in runs if not is_separator]
    for name, launches in zip(WITH_FLOORS, calls, strict=True):
        _record_floors(name, launches)


@on_gpu()
def _calls_for_ncu():
    calls = [call_of(name, HD) for name in WITH_FLOORS]
    for call in calls:
        call()
    torch.cuda.empty_cache()  # ncu saves all the memory in use before it repeats a kernel.
    with torch.cuda.profiler.profile():
        for call in calls:
            call()
            torch.cuda._sleep(1)
        torch.cuda.synchronize()


if __name__ == "__main__":
    _calls_for_ncu()
