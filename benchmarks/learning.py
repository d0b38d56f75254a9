"""What `sure_loss` learns from noisy training images, scored on Set12, which it never sees."""

import statistics

import torch
from common import image_set, noisy, psnr, run_parts, table
from torch import nn

import torch_nlm as nlm

SIGMA, PATCH, SEARCH, COMPONENTS = 25.0, 5, 11, 6
STEPS, CROPS, SIDE = 200, 4, 64


class Guided(nn.Module):
    def __init__(self):
        super().__init__()
        self.features = nn.Conv2d(1, COMPONENTS, PATCH, padding="same", padding_mode="reflect")
        self.average = nlm.NLM(1, SEARCH, h=SIGMA)

    def forward(self, x):
        return self.average(x, guide=self.features)


def train(module, images, rate):
    """Each image has one draw of noise, and its sigma is estimated."""
    optimiser = torch.optim.Adam(module.parameters(), rate)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, STEPS)
    sigma = nlm.estimate_sigma(images).median()
    for _ in range(STEPS):
        top, left = torch.randint(images.shape[-1] - SIDE, (2,)).tolist()
        batch = images[
            torch.randint(len(images), (CROPS,)), :, top : top + SIDE, left : left + SIDE
        ]
        optimiser.zero_grad()
        nlm.functional.sure_loss(module, batch, sigma).backward()
        optimiser.step()
        schedule.step()
    return module


def learn(arguments):
    torch.manual_seed(0)
    training = image_set(arguments.data / "train")
    training = torch.stack([noisy(clean, SIGMA, 100 + i) for i, clean in enumerate(training)])
    pairs = [(noisy(x, SIGMA, i), x) for i, x in enumerate(image_set(arguments.data / "set12"))]

    @torch.no_grad()
    def score(module):
        return statistics.mean(psnr(module(x), clean) for x, clean in pairs)

    def at_its_best(make):
        return max(score(make(float(h))) for h in range(20, 50, 2))

    basis = nlm.PCANLM(PATCH, SEARCH, COMPONENTS).fit(training).basis.float()
    with_h = nlm.NLM(PATCH, SEARCH, h=nn.Parameter(torch.tensor(10.0)))
    with_basis = nlm.PCANLM(PATCH, SEARCH, basis=nn.Parameter(basis.clone()), h=35.0)
    plain = at_its_best(lambda h: nlm.NLM(PATCH, SEARCH, h=h))
    projected = at_its_best(lambda h: nlm.PCANLM(PATCH, SEARCH, basis=basis, h=h))
    rows = [
        ["h of NLM", plain, score(train(with_h, training, 1.0))],
        ["The basis of PCANLM", projected, score(train(with_basis, training, 0.01))],
        ["A convolution as NLM's guide", plain, score(train(Guided(), training, 0.02))],
    ]
    table(["PSNR on Set12, sigma 25", "Fixed, at its best h", "Learnt"], rows)


if __name__ == "__main__":
    run_parts(__doc__, {"learning": learn})
