"""`analyze` and `estimate_sigma` take what `denoise` takes, and their results read well."""

import dask.array
import numpy as np
import pytest
import torch
import xarray
from PIL import Image
from support import noisy, photo, randn

import torch_nlm as nlm

SIGMAS = torch.tensor([6.0, 10, 14]).view(3, 1, 1)
PLANES = (80 + 100 * photo("astronaut", 64) + SIGMAS * randn(3, 64, 64)).round().byte()
LAST = PLANES.permute(1, 2, 0).numpy()
KINDS = {
    "array": (LAST, {"channel_axis": -1}),
    "tensor": (torch.tensor(LAST), {"channel_axis": -1}),
    "named": (LAST[None], {"axes": "NYXC"}),
    "PIL": (Image.fromarray(LAST), {}),
    "xarray": (xarray.DataArray(LAST, dims=("y", "x", "band")), {}),
    "dask": (dask.array.from_array(LAST), {"channel_axis": -1}),
}


@pytest.mark.parametrize(
    "module", [nlm.Denoise("fast"), nlm.NLM(5, 7), nlm.PCANLM(5, 7, 6)], ids=str
)
@pytest.mark.parametrize("kind", KINDS)
def test_analyze_gives_the_tensors_result_in_the_inputs_kind(kind, module):
    (x, layout), expected = KINDS[kind], module.analyze(PLANES)
    result = module.analyze(x, **layout)
    assert isinstance(result.output, np.ndarray if kind == "dask" else type(x))
    assert (np.asarray(result.output) == expected.output.permute(1, 2, 0).numpy()).all()
    assert result.psnr() == pytest.approx(expected.psnr(255))


@pytest.mark.parametrize("kind", KINDS)
def test_the_estimated_sigma_can_be_given_back(kind):
    x, layout = KINDS[kind]
    sigma = nlm.estimate_sigma(x, **layout)
    assert np.ravel(sigma) == pytest.approx([6, 10, 14], rel=0.1)
    result = nlm.Denoise("fast").analyze(x, sigma, **layout)
    assert result.noise[0].sigma == pytest.approx(tuple(np.ravel(sigma)))


def test_complex_data_is_measured_by_its_parts():
    x = torch.complex(noisy(photo(), 0.1), 0.1 * randn(1, 96, 96, seed=1))
    result = nlm.Denoise("fast").analyze(x)
    assert result.output.equal(nlm.denoise(x, quality="fast"))
    assert (*result.noise[0].sigma, float(nlm.estimate_sigma(x))) == pytest.approx(
        [0.1] * 3, rel=0.1
    )


def test_a_volume_needs_a_module_for_volumes():
    assert nlm.estimate_sigma(randn(8, 20, 20).numpy(), axes="ZYX").shape == (1, 1, 1)
    with pytest.raises(ValueError, match="3 spatial axes"):
        nlm.Denoise().analyze(randn(8, 20, 20), axes="ZYX")


def test_without_the_error_an_analysis_has_the_same_output_and_noise():
    module = nlm.Denoise("fast")
    full, quick = module.analyze(PLANES), module.analyze(PLANES, estimate_error=False)
    assert quick.output.equal(module(PLANES)) and quick.noise == full.noise
    assert quick.sure.isnan().all() and "error" not in repr(quick) and "error" in repr(full)


def test_the_short_forms():
    profile = nlm.noise.NoiseProfile("<b>", (1.234, 2.0), (0.5, 0.5), (0, 0), doubtful=True)
    assert str(profile) == "<b>, sigma 1.23 / 2, gain 0.5, doubtful"
    assert "&lt;b&gt;" in profile._repr_html_() and "<b>" not in profile._repr_html_()
    result = nlm.NLM(3, 5, h=2.0).analyze(randn(20, 1, 16, 16), 1.5)
    lines = repr(result).splitlines()
    assert len(lines) == 10 and lines[1].startswith("  image 0: sigma 1.5; estimated RMS error")
    assert lines[1].endswith("h 2") and "and 12 more" in result._repr_html_()


@pytest.mark.parametrize("axes", ["NYX", "TYX"])
def test_an_array_is_denoised_on_a_device_and_comes_back(axes, device):
    x = noisy(photo(size=40).expand(4, -1, -1), 0.1).numpy()
    output = nlm.denoise(x, quality="fast", axes=axes, device=device)
    expected = nlm.denoise(torch.tensor(x, device=device), quality="fast", axes=axes)
    assert isinstance(output, np.ndarray) and (output == expected.cpu().numpy()).all()
