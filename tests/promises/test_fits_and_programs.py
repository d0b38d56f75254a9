"""A stored fit denoises as well as it did, and a saved export or trace still runs."""

import dataclasses

import numpy as np
import pytest
import torch
from PIL import Image
from promises import fits
from promises.stored import SINCE_0_2, decompressed, unpickle
from support import psnr

from torch_nlm.cli import main

ALLOWED_LOSS_DB = 0.05
# What each release wrote in the resume state of a job with its fit-job/fit.pt.
DIGESTS_OF_FITS = {"aa531a2": "09e0d4ed42186e5f99c729709aeff4df"}

pytestmark = pytest.mark.parametrize("release", SINCE_0_2, ids=lambda path: path.name)


def loss_in_db(module, stored):
    return stored["psnr"] - psnr(module(stored["noisy"].float()), stored["clean"])


def loaded(name, state):
    module = fits.CASES[name].module()
    module.load_state_dict(state, strict=True)
    return module


def test_a_fit_in_a_state_dict_denoises_as_well_as_it_did(release):
    stored = unpickle(release / "fits.pt.gz", weights_only=True)
    losses = {name: loss_in_db(loaded(name, each["state"]), each) for name, each in stored.items()}
    assert len(losses) >= 24
    assert {name: loss for name, loss in losses.items() if not loss <= ALLOWED_LOSS_DB} == {}


def test_a_migrated_fit_is_saved_as_a_new_one_is(release):
    for name, each in unpickle(release / "fits.pt.gz", weights_only=True).items():
        migrated, new = loaded(name, each["state"]), fits.fitted(fits.CASES[name])
        shapes = [{k: v.shape for k, v in m.state_dict().items()} for m in (migrated, new)]
        assert shapes[0].items() <= shapes[1].items(), name
        # Version 0.2.0 did not measure these, and a fit works without them.
        added = {key.split("fitted.noise.")[-1] for key in shapes[1].keys() - shapes[0].keys()}
        assert added <= {"in_depth", "sigma_factor", "doubt"}, name
        assert loss_in_db(loaded(name, migrated.state_dict()), each) <= ALLOWED_LOSS_DB, name


def test_a_job_with_a_stored_fit_keeps_the_settings_that_it_resumes_by(release):
    """Otherwise a job in place would denoise its finished files a second time."""
    pytest.importorskip("imagecodecs")
    from torch_nlm.files import fit_file, method

    module = fit_file.load(release / "fit-job/fit.pt")
    settings = method.Method("balanced", "auto", None, None, module, 1.0, "remove").settings
    assert settings["denoiser"] == DIGESTS_OF_FITS[release.name]


def test_a_pickled_profile_keeps_its_details(release):
    (profile,) = unpickle(release / "results.pt.gz")["Analysis"].noise
    assert {"variance", "power", "log_map"} <= dataclasses.replace(profile).details.keys()
    assert vars(profile).keys() == dataclasses.asdict(profile).keys()


def test_the_stored_fit_is_what_denoises(release):
    """A module that ignored the fit and measured the noise again could pass the test above."""
    stored = unpickle(release / "fits.pt.gz", weights_only=True)
    assert loss_in_db(loaded("fast", stored["faint noise"]["state"]), stored["fast"]) > 3


def test_a_pickled_fitted_module_denoises_as_well_as_it_did(release):
    stored = unpickle(release / "fits.pt.gz", weights_only=True)
    for name, module in unpickle(release / "fitted_modules.pt.gz").items():
        assert module.state_dict(), name
        assert loss_in_db(module, stored[name]) <= ALLOWED_LOSS_DB, name


def test_the_commands_fit_file_denoises_as_well_as_it_did(release, tmp_path):
    pytest.importorskip("imagecodecs")
    job, output = release / "fit-job", tmp_path / "denoised.png"
    command = ["denoise", job / "noisy.png", "-o", output, "--fitted", job / "fit.pt"]
    assert main(list(map(str, command))) == 0
    clean, then, now = (
        torch.tensor(np.array(Image.open(path))) / 255
        for path in (job / "clean.png", job / "denoised.png", output)
    )
    assert psnr(then, clean) - psnr(now, clean) <= ALLOWED_LOSS_DB


@pytest.mark.filterwarnings("ignore:`torch.jit.load` is deprecated")
def test_saved_exports_and_traces_give_the_released_output(release):
    stored = unpickle(release / "programs/outputs.pt.gz", weights_only=True)
    if torch.__version__ < stored["torch"]:
        pytest.skip(f"the programs were saved by a newer torch, {stored['torch']}")
    for name, expected in stored["outputs"].items():
        file = decompressed(release / "programs" / name)
        program = torch.export.load(file).module() if ".pt2" in name else torch.jit.load(file)
        assert psnr(program(stored["input"]), expected) > 60, name
