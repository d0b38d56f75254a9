"""Each kind of harm is named and located, and a good result shows none."""

import numpy as np
import pytest
from scipy import ndimage
from support import noisy, photo, with_camera_noise

import torch_nlm as nlm
from torch_nlm.review import evidence

CLEAN = photo("astronaut", 160, 40, 150)
NOISY = {"white": noisy(CLEAN, 0.05), "camera": with_camera_noise(CLEAN)}
SPOILERS = {
    "Detail was removed": lambda x, y: ndimage.gaussian_filter(y, (0, 1.5, 1.5)),
    "darker": lambda x, y: 0.9 * y,
    "brighter": lambda x, y: 1.1 * y,
    "Noise is left": lambda x, y: x,
}


@pytest.fixture(scope="module", params=NOISY)
def pair(request):
    x = NOISY[request.param]
    return x.numpy(), nlm.denoise(x).numpy()


def test_a_good_result_shows_no_sign(pair):
    assert evidence.signs(*pair)[0].severity < 1


@pytest.mark.parametrize("scale", [1e-6, 65535])
@pytest.mark.parametrize("words", SPOILERS)
def test_harm_is_named_in_any_units(pair, words, scale):
    x, y = pair
    worst = evidence.signs(scale * x, scale * SPOILERS[words](x, y))[0]
    assert worst.severity > 1.5 and words in worst.reason


def test_an_erased_spot_is_located_but_a_hot_pixel_is_none(pair):
    x, y = pair
    rows, columns = np.indices(x.shape[1:])
    spot = 0.5 * np.exp(-((rows - 110) ** 2 + (columns - 30) ** 2) / 6)
    worst = evidence.signs(x + spot, y)[0]
    assert worst.severity > 1.5 and "spot" in worst.reason
    assert np.hypot(worst.place[0] - 110, worst.place[1] - 30) < 4
    assert evidence.signs(x + 2 * (spot == spot.max()), y)[0].severity < 1


def test_removing_the_bias_of_clipped_noise_moves_no_light():
    truth = 0.05 * CLEAN
    assert evidence.signs(noisy(truth, 0.1).clamp_min(0).numpy(), truth.numpy())[0].severity < 1


def test_a_clean_picture_may_stay_as_it_is():
    assert evidence.signs(CLEAN.numpy(), CLEAN.numpy())[0].severity < 1


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "x", [np.zeros((1, 40, 40)), np.full((1, 40, 40), np.nan), np.ones((3, 2, 90))]
)
def test_a_blank_or_tiny_picture_shows_no_sign(x):
    assert evidence.signs(x, x)[0].severity == 0


def test_missing_data_may_stay_missing_but_may_not_appear(pair):
    x, y = (each.copy() for each in pair)
    y[:, 20:40, 60:90] = np.nan
    assert "NaN" in evidence.signs(x, y)[0].reason
    x[:, 20:40, 60:90] = np.nan
    assert evidence.signs(x, y)[0].severity < 1
