"""The steps of tools/gpu_report.py. `python -m gpu_steps NAME` runs one of them."""

from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parents[2]


class Step(NamedTuple):
    """`module` has a function with the step's name. `seconds` is its part of a whole run."""

    module: str
    seconds: int
    summary: str


STEPS = {
    "build": Step("machine", 35, "Build the CPU library if it is missing"),
    "machine": Step("machine", 15, "Versions, the memory's bandwidth and the cost of a launch"),
    "first_calls": Step("machine", 30, "Time the first calls, which compile their kernels"),
    "checks": Step("checks", 60, "Compare the GPU's results with the CPU's, on real pictures"),
    "times": Step("times", 80, "Time each call at each size, eagerly and as a graph"),
    "profile": Step("profiles", 25, "Count the launches, and find the longest kernels"),
    "peers": Step("peers", 50, "Time other implementations, and networks of known shapes"),
    "tests": Step("suites", 175, "Run the GPU tests, and check torch.compile"),
    "conditions": Step("suites", 30, "Test streams, threads, huge inputs and scarce memory"),
    "sanitizer": Step("suites", 30, "Run every kernel under compute-sanitizer"),
    "floors": Step("profiles", 50, "Measure with ncu how far the kernels are from their limits"),
}
