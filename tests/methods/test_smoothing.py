"""The default h."""

import pytest
from support import noisy, photo, psnr

import torch_nlm as nlm


@pytest.mark.parametrize(
    "module",
    [nlm.NLM(), nlm.NLM(3, 11, center="stein"), nlm.PCANLM(7, 21, 6, center=nlm.LJSCenterWeight())],
    ids=["NLM", "small", "PCANLM"],
)
def test_the_default_h_is_near_the_best(module):
    clean = photo("coins", 128, 80, 100)
    x = noisy(clean, 0.1)
    default = psnr(module(x, 0.1), clean)
    module.h = nlm.fitting.best_h(module, x, clean, 0.1)
    assert psnr(module(x, 0.1), clean) - default < 0.4
