"""Complex pictures and volumes."""

import cmath

import nibabel
import numpy as np
import pytest
import torch
from files.helpers import through
from support import phantom, photo, randn

import torch_nlm as nlm
from torch_nlm.cli import main


def with_phase(magnitude):
    ramp = torch.linspace(0, 5, magnitude.shape[-1])
    return torch.polar(magnitude, (ramp + ramp.square()[:, None] / 9).expand_as(magnitude))


def with_noise(clean, sigma=0.08):
    return clean + sigma * torch.complex(randn(*clean.shape), randn(*clean.shape, seed=1))


def psnr(actual, expected):
    return float(-10 * (actual - expected).abs().square().mean().log10())


CLEAN = with_phase(photo(size=80))
X = with_noise(CLEAN)


@pytest.mark.parametrize("angle", [0.3, 2.0, cmath.pi])
def test_turning_the_input_turns_the_output(angle, device):
    turn, x = cmath.exp(1j * angle), X.to(device, torch.complex128)
    assert (nlm.denoise(turn * x) - turn * nlm.denoise(x)).abs().max() < 1e-6


@pytest.mark.parametrize(("clean", "dims"), [(CLEAN, 2), (with_phase(phantom(24))[None], 3)])
def test_it_gains_as_its_parts_do(clean, dims):
    x = with_noise(clean)
    parts = torch.complex(*nlm.denoise(torch.cat([x.real, x.imag]), spatial_dims=dims).chunk(2))
    assert (
        psnr(nlm.denoise(x, spatial_dims=dims), clean)
        > psnr(parts, clean) - 0.1
        > psnr(x, clean) + 5
    )


def test_arrays_channels_and_sigma():
    x = torch.cat([X, 0.5j * with_noise(CLEAN.conj())])
    expected = nlm.denoise(x, torch.tensor([0.08, 0.04]).view(2, 1, 1))
    array = nlm.denoise(x.movedim(0, -1).numpy(), np.array([[[0.08, 0.04]]]), channel_axis=-1)
    assert array.dtype == np.complex64
    assert np.array_equal(array, expected.movedim(0, -1).numpy())
    assert psnr(expected[0], CLEAN[0]) > psnr(X, CLEAN) + 4
    assert torch.equal(nlm.denoise(x.conj(), 0), x.conj())


def test_masked_and_undefined_pixels_stay():
    x, mask = X.clone(), torch.zeros(80, 80, dtype=torch.bool)
    x[0, 5, 5], mask[20:30] = complex("nan"), True
    output = nlm.denoise(x, mask=mask)
    assert torch.equal(output.isnan(), x.isnan()) and torch.equal(output[0, mask], x[0, mask])
    assert psnr(output[:, 40:], CLEAN[:, 40:]) > psnr(X, CLEAN) + 5


def test_gradients_pass():
    x = X.clone().requires_grad_()
    nlm.denoise(x, quality="fast").real.mean().backward()
    assert abs(x.grad.sum() - 1) < 0.02


def test_files(tmp_path, capsys):
    volume = with_noise(with_phase(phantom(20))).numpy()
    nibabel.save(nibabel.Nifti1Image(volume.T, np.eye(4)), tmp_path / "a.nii.gz")
    np.save(tmp_path / "a.npy", X[0].numpy())
    stored = np.asarray(nibabel.load(through(tmp_path / "a.nii.gz")).dataobj).T
    assert np.array_equal(stored, nlm.denoise(volume, quality="fast", spatial_dims=3))
    assert main(["fit", str(tmp_path / "a.npy"), "-o", str(tmp_path / "fit.pt")]) == 2
    assert "takes no complex data" in capsys.readouterr().err
    assert np.array_equal(np.load(through(tmp_path / "a.npy")), nlm.denoise(X[0], quality="fast"))


def test_what_takes_no_complex_data_says_so():
    with pytest.raises(TypeError, match="must hold real"):
        nlm.Denoise().fit(X)
    with pytest.raises(TypeError, match="must hold real"):
        nlm.Denoise().fit(X.real)(X)
    with pytest.raises(ValueError, match="no magnitude"):
        nlm.denoise(X, noise="rician")
