"""The examples in the docstrings, the manual and the notebooks all run."""

import doctest
import importlib
import inspect
import os
import pkgutil
import re
import shlex
import subprocess
import sys
from pathlib import Path

import h5py
import nbclient
import nbformat
import pytest
import torch
from files.helpers import grainy
from files.stores import samples
from files.test_video import write as write_video
from PIL import Image
from promises.surface import public_objects
from support import ROOT, free_port, noisy, photo

import torch_nlm as nlm
from torch_nlm.cli import main

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
REFERENCE = (ROOT / "docs/api.md").read_text(encoding="utf-8")


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


def test_docstring_examples():
    names = [found.name for found in pkgutil.walk_packages(nlm.__path__, "torch_nlm.")]
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        results = [doctest.testmod(importlib.import_module(name)) for name in names]
    assert sum(result.failed for result in results) == 0
    assert sum(result.attempted for result in results) > 15


def test_every_public_class_has_an_example():
    classes = {name: value for name, value in public_objects().items() if inspect.isclass(value)}
    assert [name for name, value in classes.items() if ">>>" not in (value.__doc__ or "")] == []


@pytest.fixture
def with_photos(tmp_path, monkeypatch):
    """The files that the examples name."""
    monkeypatch.chdir(tmp_path)
    pixels = (255 * noisy(photo("astronaut", 48), 0.1)).clamp(0, 255).byte().permute(1, 2, 0)
    (tmp_path / "photos").mkdir()
    for name in ("photo.png", "photos/a.png"):
        Image.fromarray(pixels.numpy()).save(name)
    write_video(tmp_path / "clip.mp4", "libx264")
    volume = grainy((8, 24, 24), dtype="i2")
    samples.save_ome(tmp_path / "cells.ome.zarr", volume)
    samples.save_mrc(tmp_path / "tomogram.mrc", volume)
    samples.save_dicom(tmp_path / "dicom", volume)
    with h5py.File("scan.h5", "w") as file:
        file["entry/data"] = volume


SLOW_PAGES = dict.fromkeys(["deploying.md", "recipes.md"], pytest.mark.slow)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=SLOW_PAGES.get(page.name, ()))
        for page in PAGES
        if blocks(page, "python")
    ],
)
def test_python_examples(page, with_photos, monkeypatch):
    monkeypatch.setenv("NO_ALBUMENTATIONS_UPDATE", "1")  # It would ask PyPI for its latest version.
    names = {"__name__": "example"}
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        for block in blocks(page, "python"):
            exec(compile(block, page.name, "exec"), names)
    assert names["nlm"] is nlm


def every_command():
    lines = [line for page in PAGES for block in blocks(page, "sh") for line in block.splitlines()]
    every = [shlex.split(part, comments=True) for line in lines for part in line.split("&&")]
    return [words for words in every if words]


def commands(program):
    return [words for words in every_command() if words[0] == program]


def test_command_examples(with_photos):
    assert {main(words[1:]) for words in commands("torch-nlm")} == {0}


@pytest.mark.slow
def test_the_example_with_several_ranks(with_photos):
    ((_, *words),) = commands("torchrun")
    words[words.index("--nproc-per-node") + 1] = "2"
    local = ["--master-addr=127.0.0.1", "--local-addr=127.0.0.1", f"--master-port={free_port()}"]
    launcher = [sys.executable, "-m", "torch.distributed.run", *local]
    subprocess.run([*launcher, *words], env=os.environ | {"GLOO_SOCKET_IFNAME": "lo"}, check=True)
    assert Path("clean/a.png").exists()


def output_of(script, *words):
    command = [sys.executable, ROOT / script, *words]
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout


def the_example_in(folder):
    (words,) = [words[1:] for words in commands("python") if words[1].startswith(folder)]
    return words


@pytest.mark.slow
def test_the_benchmarks_example(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    clean = photo("astronaut", 48)
    names = {"microscopy/raw/a.png": 0.1, "microscopy/gt/a.png": 0}
    for folder in ("camera", "camera-more", "phone"):
        names |= {f"{folder}/a_real.png": 0.1, f"{folder}/a_mean.png": 0}
    for name, sigma in names.items():
        Path("DATA", name).parent.mkdir(parents=True, exist_ok=True)
        pixels = (255 * noisy(clean, sigma)).clamp(0, 255).byte().permute(1, 2, 0)
        Image.fromarray(pixels.numpy()).save(Path("DATA", name))
    gains = re.findall(r"\(([-+][\d.]+)\)", output_of(*the_example_in("benchmarks")))
    assert len(gains) == 12 and min(map(float, gains)) > 3


@pytest.mark.toolchain
def test_the_example_of_counting():
    assert "waits: 0" in output_of(*the_example_in("tools/gpu_cost"))


def test_every_other_command_is_one_that_ci_runs():
    """Those that install and test can't be run from inside a test."""
    run_here = ("torch-nlm", "torchrun", "python")
    in_ci = (ROOT / ".ci/run").read_text(encoding="utf-8")
    by_ci = re.findall(r"(?:^|&& )((?:pip|pytest|mkdocs)[^&|\n]*)", in_ci, re.M)
    known = [command.replace('"', "").split() for command in by_ci]
    others = [words for words in every_command() if words[0] not in run_here]
    assert others and [words for words in others if words not in known] == []


def test_every_block_is_in_a_language_that_is_run():
    for page in PAGES:
        fences = re.findall(r"^ *```(.*)", page.read_text(encoding="utf-8"), re.M)
        assert set(fences[::2]) <= {"python", "sh", "text"}, page.name  # Text is a diagram.


def test_the_scripts_and_extras_that_the_text_names_exist():
    text = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    settings = (ROOT / "pyproject.toml").read_text(encoding="utf-8")
    extras = ",".join(re.findall(r'"\.\[([\w,]+)\]"', text)).split(",")
    assert [name for name in extras if f"\n{name} = [" not in settings] == []
    scripts = re.findall(r"\b(?:tools|benchmarks|tests)/[\w/]+\.py", text)
    assert [script for script in scripts if not (ROOT / script).is_file()] == []


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), f"{page.name}: {target}"


def test_the_reference_shows_no_private_member():
    lists = re.findall(r"members: \[(.*?)\]", REFERENCE)
    assert lists and [name for name in ", ".join(lists).split(", ") if name.startswith("_")] == []
    assert "inherited_members: true" not in REFERENCE + (ROOT / "mkdocs.yml").read_text()


def test_the_reference_is_the_list_of_what_is_public():
    assert sorted(re.findall(r"^::: torch_nlm\.(.+)", REFERENCE, re.M)) == sorted(public_objects())


def test_the_changelog_starts_with_this_version():
    text = (ROOT / "docs/changelog.md").read_text(encoding="utf-8")
    assert re.search(r"^## (.+)", text, re.M)[1] == nlm.__version__


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda p: p.stem)
def test_notebooks_are_stored_with_small_outputs(path):
    cells = [cell for cell in nbformat.read(path, as_version=4).cells if cell.cell_type == "code"]
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    assert sum("image/jpeg" in each.get("data", {}) for c in cells for each in c.outputs) >= 2
    assert path.stat().st_size < 2**19


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda p: p.stem)
def test_notebooks_run_and_draw(path):
    notebook = nbformat.read(path, as_version=4)
    nbclient.execute(notebook, cwd=ROOT, timeout=300)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert sum("image/png" in output.get("data", {}) for output in outputs) >= 2
    widgets = notebook.metadata.get("widgets", {})
    assert "'output_type': 'error'" not in str(widgets)
