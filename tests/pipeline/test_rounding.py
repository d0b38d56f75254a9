"""Integer results keep their local mean, and `dtype` gives floats."""

import dask.array as da
import numpy as np
import pytest
import torch
from support import noisy, photo
from torch.nn.functional import avg_pool2d

import torch_nlm as nlm
from torch_nlm.core.rounding import rounded


def counts(photons, shape=(128, 128), offset=0):
    return (offset + np.random.default_rng(0).poisson(photons, shape)).astype("u2")


@pytest.mark.parametrize("photons", [0.02, 0.2, 0.6, 5.4])
@pytest.mark.parametrize("offset", [0, 100])
def test_integer_counts_keep_their_light(photons, offset):
    x = counts(photons, offset=offset)
    output = nlm.denoise(x)
    assert output.dtype == x.dtype
    assert output.mean() == pytest.approx(x.mean(), abs=0.1 if offset else 0.02 * photons + 5e-4)
    assert np.array_equal(nlm.denoise(x), output)


@pytest.mark.parametrize("mean", [0.02, 0.05, 0.3, 7.5])
def test_rounding_adds_little_noise_to_local_means(device, mean):
    smooth = mean * torch.linspace(0.5, 1.5, 512).expand(512, 512)
    x = torch.poisson(smooth, torch.Generator().manual_seed(0)).byte()
    whole = rounded(smooth.to(device), x.to(device)).cpu()
    assert whole.mean() == pytest.approx(mean, rel=0.06) and (whole - smooth).abs().max() < 1
    assert avg_pool2d(whole[None] - smooth, 16).std() < 0.6 * (mean / 256) ** 0.5


def test_no_pattern_builds_up_over_frames():
    x = torch.from_numpy(counts(0.3, (200, 32, 32)).astype("u1"))
    assert rounded(torch.full(x.shape, 0.3), x).mean(0).std() < 1.2 * (0.21 / 200) ** 0.5


def test_an_ordinary_photograph_is_rounded_to_the_nearest():
    x = (60 + 130 * noisy(photo("astronaut"), 0.1)).byte()
    assert (nlm.denoise(x) != nlm.denoise(x.float()).round()).float().mean() < 0.005


def test_chunks_are_rounded_as_the_whole_is():
    x = counts(0.3, (50, 1300))
    whole = nlm.Denoise("fast").fit(x)(torch.from_numpy(x)).numpy()
    assert (
        nlm.denoise(da.from_array(x, (21, 333)), quality="fast").compute() != whole
    ).mean() < 1e-4


@pytest.mark.parametrize("dtype", [torch.float32, np.float32, "float32", np.dtype("f4")], ids=str)
def test_dtype_gives_the_result_before_rounding(dtype):
    x = counts(0.3, (48, 48))
    expected = nlm.denoise(x.astype("f4"))
    for given in (x, torch.from_numpy(x)):
        output = np.asarray(nlm.denoise(given, dtype=dtype))
        assert output.dtype == np.float32 and np.array_equal(output, expected)
    lazy = nlm.denoise(da.from_array(x), dtype=dtype)
    assert lazy.dtype == np.float32 and lazy.compute().std() < 0.1


def test_dtype_serves_video_and_may_be_narrow():
    clip = torch.from_numpy(counts(0.3, (4, 32, 32)))
    output = nlm.denoise_video(clip, quality="fast", dtype=torch.float16)
    assert torch.equal(output, nlm.denoise_video(clip.float(), quality="fast").half())


def test_dtype_must_be_floating():
    with pytest.raises(ValueError, match="dtype must be a floating type"):
        nlm.denoise(counts(1), dtype=torch.uint8)
