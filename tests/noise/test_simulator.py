"""The simulator that the estimator is fitted and judged on."""

import sys

import pytest
import skimage.data
import torch
from PIL import Image
from support import ROOT

sys.path.append(str(ROOT / "tools"))
import simulator
from simulator.cases import KINDS


@pytest.fixture(scope="module")
def photographs(tmp_path_factory):
    data = tmp_path_factory.mktemp("data")
    (data / "train-colour").mkdir()
    Image.fromarray(skimage.data.astronaut()).save(data / "train-colour/a.jpg")
    return simulator.Photographs(data, "fit")


@pytest.mark.parametrize("kind", KINDS)
def test_a_case_is_seeded_and_its_noise_is_its_error(kind, photographs):
    cases = [simulator.simulate(seed, 48, photographs, kind) for seed in (0, 0, 1, 2, 3, 4)]
    assert torch.equal(cases[0].noisy, cases[1].noisy)
    assert not torch.equal(cases[0].noisy, cases[2].noisy)
    errors = torch.stack([(case.noisy - case.clean)[:, case.scored].std() for case in cases[1:]])
    noises = torch.stack([case.noise[:, case.scored].std() for case in cases[1:]])
    assert ((errors + 0.1) / (noises + 0.1)).median() == pytest.approx(1, abs=0.3)
