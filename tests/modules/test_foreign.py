"""Other libraries' modules as members."""

from concurrent.futures import ThreadPoolExecutor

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


HOSTS = {
    "SureLET": lambda member: nlm.SureLET([member, nlm.NLM(3, 5)]),
    "SureSearch": lambda member: nlm.SureSearch([member]),
    "GroupWiener": lambda member: nlm.GroupWiener(member, patch_size=3, search_size=5).analyze,
    "WithNoise": lambda member: nlm.WithNoise(member).analyze,
    "guide": lambda member: lambda x, sigma: nlm.NLM(3, 5).analyze(x, sigma, guide=member),
    "sure_loss": lambda member: lambda x, sigma: nlm.functional.sure_loss(member, x, sigma),
}


@pytest.mark.parametrize("host", HOSTS)
def test_dropout_is_new_at_each_step_and_the_same_for_the_probe(host):
    masks, dropout = [], nn.Dropout(0.5)
    dropout.register_forward_hook(lambda _, __, output: masks[-1].append(output == 0))
    with torch.random.fork_rng([]):
        for _ in range(2):
            masks.append([])
            HOSTS[host](dropout)(1 + rand(1, 1, 16, 16), SIGMA)
    assert min(map(len, masks)) > 1
    assert all(torch.equal(mask, step[0]) for step in masks for mask in step)
    assert not torch.equal(masks[0][0], masks[1][0])


@pytest.mark.parametrize("host", HOSTS)
def test_batch_normalisation_counts_a_batch_once(host):
    x, inside, alone = rand(2, 1, 16, 16).float(), nn.BatchNorm2d(1), nn.BatchNorm2d(1)
    HOSTS[host](inside)(x, SIGMA)
    alone(x)
    torch.testing.assert_close(inside.state_dict(), alone.state_dict())


def test_threads_leave_the_global_generator_alone():
    bank, x = nlm.SureLET([nn.AvgPool2d(3, 1, 1), Blur()]), rand(2, 1, 48, 48)
    state = torch.get_rng_state()
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(lambda _: bank(x, SIGMA), range(24)))
    assert torch.equal(torch.get_rng_state(), state)


def test_a_member_of_the_wrong_shape_is_named():
    with pytest.raises(ValueError, match=r"AvgPool2d must return shape \(1, 1, 8, 8\)"):
        nlm.SureLET([nn.AvgPool2d(2)])(rand(8, 8), SIGMA)
