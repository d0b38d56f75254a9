"""The shape of the pipeline: it is shallow, it names its steps, and it is easy to extend."""

import ast
import dataclasses
import graphlib
import importlib.util
import pickle
import sys
from pathlib import Path

import pytest
import torch
from support import assert_close, noisy, photo, with_camera_noise

import torch_nlm as nlm
from torch_nlm.pipeline import run
from torch_nlm.pipeline.base import Transform

PACKAGE = Path(nlm.__file__).parent
CLEAN = photo("astronaut", 256)


def in_package(frame):
    return frame.f_code.co_filename.startswith(str(PACKAGE))


@pytest.mark.parametrize(
    "x", [noisy(CLEAN, 0.08), with_camera_noise(CLEAN)], ids=["white", "camera"]
)
def test_a_call_is_shallow_and_enters_few_files(x):
    files, depths = set(), []

    def on_event(frame, event, _):
        if event == "call" and in_package(frame):
            files.add(frame.f_code.co_filename)
            depths.append(0)
            while frame:
                depths[-1], frame = depths[-1] + in_package(frame), frame.f_back

    nlm.denoise(x)
    sys.setprofile(on_event)
    try:
        nlm.denoise(x)
    finally:
        sys.setprofile(None)
    assert max(depths) <= 25
    assert len(files) <= 60


def test_a_profile_names_the_steps():
    with torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CPU]) as profiler:
        nlm.denoise(with_camera_noise(CLEAN), quality="fast")
    names = {event.name.removeprefix("torch_nlm: ") for event in profiler.events()}
    assert names >= {"estimate noise", "VarianceStabilisation", "filter", "coarse scale"}
    assert "inverse of VarianceStabilisation" in names


def imports_of(path):
    """Imports inside functions and under TYPE_CHECKING count too."""
    package = ".".join(path.relative_to(PACKAGE.parent).parent.parts)
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            folder = PACKAGE.parent.joinpath(*base.split("."))
            for name in node.names:
                candidates = (folder / f"{name.name}.py", folder / name.name / "__init__.py")
                candidates += (folder.with_suffix(".py"), folder / "__init__.py")
                yield next(each for each in candidates if each.exists())


def test_no_modules_import_each_other():
    graph = {path: set(imports_of(path)) for path in PACKAGE.rglob("*.py")}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(graph)


@dataclasses.dataclass(frozen=True)
class Brightening(Transform):
    stored = ("peak",)

    peak: torch.Tensor

    @classmethod
    def measure(cls, batch, context):
        return {"peak": batch.image.amax((1, 2, 3, 4), keepdim=True)}

    def inverse(self, before, after, output):
        return output + self.peak


def test_a_new_transform_serves_pictures_fits_and_video_once_it_is_listed(monkeypatch):
    x = noisy(CLEAN, 0.1)[:, 128:192, :64]
    clip, earlier_fit = torch.stack([x, x.flip(0)]), nlm.Denoise("fast").fit(x)
    plain, fitted = nlm.denoise(x, quality="fast"), earlier_fit(x / 2)
    video = nlm.denoise_video(clip, quality="fast")
    monkeypatch.setattr(run, "PREPARATION", [Brightening, *run.PREPARATION])

    assert_close(nlm.denoise(x, quality="fast"), plain + x.max(), 1e-6)
    assert_close(nlm.denoise_video(clip, quality="fast"), video + x.max(), 1e-6)
    loaded = nlm.Denoise("fast")
    loaded.load_state_dict(nlm.Denoise("fast").fit(x).state_dict())
    assert_close(pickle.loads(pickle.dumps(loaded))(x / 2), fitted + x.max(), 1e-6)
    assert_close(pickle.loads(pickle.dumps(earlier_fit))(x / 2), fitted, 1e-6)
