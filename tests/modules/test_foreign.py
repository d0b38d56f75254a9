"""Other libraries' modules as members."""

import pytest
import torch
from support import psnr, rand
from torch import nn

import torch_nlm as nlm

SIGMA = 0.1


class Blur(nn.Module):
    def __init__(self):
        super().__init__()
        self.conv = nn.Conv2d(1, 1, 3, padding=1, bias=False)
        nn.init.constant_(self.conv.weight, 1 / 9)

    def forward(self, x):
        return self.conv(x)


def test_a_network_gets_a_probed_divergence_and_can_join(pair):
    clean, x = pair
    assert nlm.functional.monte_carlo_divergence(Blur(), x, SIGMA).item() == pytest.approx(
        x.numel() / 9, rel=0.04
    )
    network, weak = Blur(), nlm.NLM(3, 5, strength=0.6)
    output = nlm.SureLET([weak, network])(x, SIGMA)
    assert psnr(output, clean) > max(psnr(weak(x, SIGMA), clean), psnr(network(x), clean))
    output.sum().backward()
    assert network.conv.weight.grad.abs().min() > 0


def test_a_random_member_is_repeatable_and_leaves_the_generator_alone(pair):
    bank, state = nlm.SureLET([nlm.NLM(3, 5), nn.Dropout(0.1)]), torch.get_rng_state()
    assert torch.equal(bank(pair[1], SIGMA), bank(pair[1], SIGMA))
    assert torch.equal(torch.get_rng_state(), state)


def test_a_member_of_the_wrong_shape_is_named():
    with pytest.raises(ValueError, match=r"AvgPool2d must return shape \(1, 1, 8, 8\)"):
        nlm.SureLET([nn.AvgPool2d(2)])(rand(8, 8), SIGMA)
