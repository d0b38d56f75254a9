"""Check, test, time, profile and sanitise the CUDA backend, beside its peers, in under ten minutes.

It runs from a checkout, with nothing installed from it and no network. It needs torch for CUDA,
NumPy, scikit-image, pytest, pytest-xdist, pytest-timeout and hypothesis. It uses CuPy,
compute-sanitizer and ncu if they are there, and it changes none of the GPU's settings.

Each step is a process of its own with a deadline, so a fault or a hang costs only that step. The
output folder gets report.md, results.jsonl and log.txt, which grow as the results come in.
"""

import argparse
import contextlib
import os
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from gpu_steps import ROOT, STEPS
from gpu_steps.results import Results

# A machine with a GPU often lacks these, so a dry run hides them.
HIDDEN = "kornia imagecodecs nibabel av dask zarr mrcfile pydicom deepinv cupy"


def environment(scratch, is_dry_run):
    """The steps share an empty cache of kernels, so that the first call is a user's first call."""
    if is_dry_run:
        hiding = f"import sys\nsys.modules.update(dict.fromkeys({HIDDEN.split()}))\n"
        (scratch / "sitecustomize.py").write_text(hiding)
    folders = [scratch, ROOT, ROOT / "tools", os.environ.get("PYTHONPATH")]
    return os.environ | {
        "PYTHONPATH": os.pathsep.join(map(str, filter(None, folders))),
        "PYTHONUNBUFFERED": "1",
        "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1",  # Other packages' plugins may be slow or hidden.
        "TORCH_NLM_CACHE": str(scratch / "kernels"),
    }


def run_step(command, variables, log, deadline):
    """Return how the step ended. Whatever it started ends with it."""
    step = subprocess.Popen(
        command, cwd=ROOT, env=variables, stdout=log, stderr=log, start_new_session=True
    )
    try:
        status = step.wait(max(deadline - time.monotonic(), 0))
        return f"FAILED with status {status}" if status else "finished"
    except subprocess.TimeoutExpired:
        return "FAILED to finish in time"
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(step.pid, signal.SIGKILL)
        step.wait()


def run_steps(commands, seconds, variables, folder):
    """Share the time among the steps. Time that a step doesn't use goes to the next one."""
    results, deadline = Results(folder / "results.jsonl"), time.monotonic()
    results.path.write_text("")
    with open(folder / "log.txt", "w") as log:
        for name, command in commands.items():
            print(f"\n== {name}", file=log, flush=True)
            start = time.monotonic()
            deadline += seconds * STEPS[name].seconds / sum(STEPS[s].seconds for s in commands)
            ending = run_step(command, variables, log, deadline)
            results.record("Steps", name, {"Result": ending, "Seconds": time.monotonic() - start})
            (folder / "report.md").write_text(results.as_markdown())
            print(f"{name}: {ending}", flush=True)
    return results


def parse_arguments():
    steps = "\n".join(f"  {name:<12}{step.summary}" for name, step in STEPS.items())
    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog=f"steps:\n{steps}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("steps", nargs="*", metavar="STEP", help="by default, all of them")
    parser.add_argument("--output", type=Path, default=Path("gpu-report"), help="a folder")
    parser.add_argument("--minutes", type=float, default=9.6, help="for all the steps together")
    parser.add_argument(
        "--dry-run",
        action="store_true",
        help="run on the stand-in device with small inputs; its figures mean nothing",
    )
    arguments = parser.parse_args()
    if unknown := set(arguments.steps) - set(STEPS):
        parser.error(f"unknown steps: {', '.join(sorted(unknown))}")
    return arguments


def main():
    arguments = parse_arguments()
    folder = arguments.output.resolve()
    folder.mkdir(parents=True, exist_ok=True)
    commands = {
        name: [sys.executable, "-m", "gpu_steps", name]
        for name in STEPS
        if name in (arguments.steps or STEPS)
    }
    with tempfile.TemporaryDirectory() as scratch:
        variables = environment(Path(scratch), arguments.dry_run)
        variables["GPU_REPORT_RESULTS"] = str(folder / "results.jsonl")
        variables["GPU_REPORT_DRY_RUN"] = "1" if arguments.dry_run else ""
        results = run_steps(commands, 60 * arguments.minutes, variables, folder)
    print(f"\n{results.as_markdown()}")
    return int(results.has_failures())


if __name__ == "__main__":
    sys.exit(main())
