"""What any release stored opens whole.

Each folder in releases/ was written by that commit, through record.py.
"""

import json
import shutil
from pathlib import Path

import pytest
from promises import surface
from promises.stored import RELEASES, REMOVED, unpickle
from support import assert_close

import torch_nlm as nlm

pytestmark = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)


def read_lines(path):
    lines = map(json.loads, path.read_text().splitlines())
    return [{key: value for key, value in line.items() if key not in REMOVED} for line in lines]


def run(module, x):
    return module(x) if isinstance(module, nlm.transforms.Denoise) else module(x, surface.SIGMA)


def test_public_names_unpickle_to_themselves(release):
    current = surface.public_objects()
    for name, stored in unpickle(release / "names.pt.gz").items():
        assert stored is current[name], name


def test_pickled_modules_work_as_new_ones(release):
    x = unpickle(release / "outputs.pt.gz")["input"]
    fresh = surface.exact_modules() | surface.tuned_modules()
    for name, stored in unpickle(release / "modules.pt.gz").items():
        assert type(stored) is type(fresh[name]), name
        assert repr(stored) == repr(fresh[name])
        assert [key for key in vars(fresh[name]) if not hasattr(stored, key)] == [], name
        assert_close(run(stored, x), run(fresh[name], x), 1e-6)


def test_pickled_modules_give_the_released_output(release):
    outputs, modules = unpickle(release / "outputs.pt.gz"), unpickle(release / "modules.pt.gz")
    x = outputs.pop("input")
    for name, expected in outputs.items():
        assert_close(run(modules[name], x)[0], expected, 1e-6)


def test_state_dicts_load_whole(release):
    x = unpickle(release / "outputs.pt.gz")["input"]
    stored = unpickle(release / "modules.pt.gz")
    others = surface.exact_modules(0.3) | surface.tuned_modules(0.3)
    for name, state in unpickle(release / "states.pt.gz", weights_only=True).items():
        others[name].load_state_dict(state, strict=True)
        assert_close(run(others[name], x), run(stored[name], x), 1e-6)


def test_pickled_results_have_every_field(release):
    stored, fresh = unpickle(release / "results.pt.gz"), surface.results()
    pairs = [(stored[name], fresh[name]) for name in stored]
    pairs.append((stored["Analysis"].noise[0], fresh["Analysis"].noise[0]))
    for then, now in pairs:
        assert type(then) is type(now)
        assert [name for name in surface.fields(now) if not hasattr(then, name)] == []
    assert stored["Analysis"].psnr().shape == (1,)


def test_a_rule_opens(release):
    assert nlm.HRule.load(release / "rule.json") == nlm.HRule(0.9, 2.5)


@pytest.mark.parametrize("job", surface.JOBS)
def test_a_finished_job_resumes_with_its_report(release, job, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(release, tmp_path / "copy"))
    nlm.files.denoise_files("in", job, report="new.jsonl", **surface.JOBS[job])
    assert Path(job, "a.png").read_bytes() == (release / job / "a.png").read_bytes()
    done, failed = read_lines(release / f"{job}.jsonl")
    resumed, failed_again = read_lines(Path("new.jsonl"))
    assert {key: resumed[key] for key in done} == done | {"status": "resumed"}
    assert {key: failed_again[key] for key in failed} == failed


def test_a_new_report_has_the_released_keys_and_types(release, tmp_path):
    nlm.files.denoise_files(release / "in", tmp_path / "out", report=tmp_path / "new.jsonl")
    then, now = read_lines(release / "default.jsonl")[0], read_lines(tmp_path / "new.jsonl")[0]
    for old, new in ((then, now), (then["noise"][0], now["noise"][0])):
        assert old.keys() <= new.keys()
        filled = [key for key in old if None not in (old[key], new[key])]
        assert [key for key in filled if type(new[key]) is not type(old[key])] == []
    assert now["version"] == then["version"]
