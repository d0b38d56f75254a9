"""The Wiener filter on groups of patches."""

import torch
from support import noisy, photo, psnr

import torch_nlm as nlm


def test_the_group_filter_refines_any_pilot(device):
    clean = photo(size=64).to(device)
    x = noisy(clean, 0.1)
    pilot = nlm.NLM(5, 11)
    refined = nlm.GroupWiener()(x, 0.1, pilot=pilot(x, 0.1))
    assert psnr(refined, clean) > psnr(pilot(x, 0.1), clean) + 0.5
    assert torch.equal(nlm.GroupWiener(pilot)(x, 0.1), refined)
