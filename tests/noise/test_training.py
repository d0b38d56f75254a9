"""The networks' weights, and the tools that make them and the other constants."""

import sys
from types import SimpleNamespace

import numpy as np
import pytest
import skimage.data
import torch
from PIL import Image
from support import ROOT, photo, psnr, with_camera_noise

import torch_nlm as nlm
from torch_nlm.noise import weights

sys.path.append(str(ROOT / "tools"))
import ablate
import fit_noise
import tune
import tune_channels
import tune_video
from noise_training.pictures import Shard


def test_the_weights_are_small_and_every_input_counts():
    assert weights.WEIGHTS.stat().st_size < 10**6
    with np.load(weights.WEIGHTS, allow_pickle=False) as stored:
        matrices = [stored[name] for name in stored.files if stored[name].ndim == 2]
    assert all(abs(matrix).max(0).min() > 0 for matrix in matrices)


@pytest.fixture
def restoring_threads():
    threads = torch.get_num_threads()
    yield
    torch.set_num_threads(threads)


@pytest.mark.parametrize("name", ["noise", "map", "tuning"])
def test_training_repeats_and_learns(tmp_path, restoring_threads, name):
    (tmp_path / "train-colour").mkdir()
    Image.fromarray(skimage.data.astronaut()).save(tmp_path / "train-colour/a.jpg")
    recipe = fit_noise.Recipe({}, {}, 20, 100, 3e-3, 0)
    with np.load(weights.WEIGHTS) as stored:
        made = fit_noise.shard_examples(
            tmp_path, name, dict(stored), Shard((0,), "special", 48, 24)
        )
    groups = [{key: torch.tensor(array) for key, array in each.items()} for each in made]
    with torch.random.fork_rng():
        first, second = (fit_noise.fitted(name, recipe, groups, {}, (0,)) for _ in range(2))
        every = weights.Networks()
    assert all(np.array_equal(first[key], second[key]) for key in first)

    def loss():
        of_part = getattr(fit_noise.noise_training, name).loss
        return sum(
            of_part(getattr(every, name), g | {"generator": torch.Generator()}).item()
            for g in groups
        )

    before = loss()
    every.load_state_dict({key: torch.tensor(array) for key, array in first.items()}, strict=False)
    assert loss() < before


def test_every_tuned_constant_exists():
    others = (tune_channels.TUNED | tune_video.TUNED).items()
    names = [f"{module}.{name}" for module, names in others for name in names.split()]
    assert all(tune.places(getattr(*tune.home_of(name))) for name in [*tune.constants(), *names])


def test_the_search_finds_a_peak():
    def score(value):
        return -abs(np.log(value["a"][0] / 2.2)) - abs(value["a"][1] - 3)

    assert tune.search(score, {"a": (1.0, 9)})[0] == {"a": (pytest.approx(tune.STEP**3), 3)}


def test_an_ablation_reaches_a_ramp_inside_a_formula(monkeypatch):
    clean = photo("camera", 64)
    case = SimpleNamespace(set="", score=lambda: psnr(nlm.denoise(with_camera_noise(clean)), clean))
    monkeypatch.setattr(ablate.ablation_cases, "make", lambda _: case)
    names = [f"reading._MAY_BE_SCENE = {value}" for value in (0, 1)]
    as_usual, left_alone = ablate.changes(None, names, ())[1]
    assert as_usual == 0 and left_alone < -1
