"""Cubes, diffusion series and fMRI, beside BM4D and DIPY's denoisers.

python benchmarks/bands.py DATA [PART ...]
"""

import multiprocessing
import resource
import time

import numpy as np
import torch
from common import noisy, run_parts, table
from dipy.denoise.localpca import mppca
from dipy.denoise.patch2self import patch2self

import torch_nlm as nlm

SIDE = 32


def timed(call, *arguments):
    start = time.perf_counter()
    return torch.as_tensor(call(*arguments)).float(), time.perf_counter() - start


def with_volumes_last(denoiser):
    return lambda x: np.moveaxis(denoiser(x.movedim(0, -1).numpy()), -1, 0)


def cube(arguments):
    """Mean PSNR over the bands, each stretched to 0-255. Time is over ours."""
    from bm4d import bm4d

    bands = torch.tensor(np.load(arguments.data / "cube/jasper_ridge.npz")["cube"].astype("f4"))
    low, high = bands.amin((1, 2), keepdim=True), bands.amax((1, 2), keepdim=True)
    whole = 255 * (bands - low) / (high - low)
    clean = whole[60:124, :48, :48]
    x = noisy(clean, 25)
    calls = {
        "denoise": nlm.denoise,
        "denoise, each band alone": lambda x: nlm.denoise(x[:, None])[:, 0],
        "bm4d, told sigma": lambda x: bm4d(x.numpy(), 25),
    }
    nlm.denoise(x)
    results = {name: timed(call, x) for name, call in calls.items()}
    rows = (
        [
            name,
            float((255**2 / (output - clean).square().mean((1, 2))).log10().mean() * 10),
            seconds / results["denoise"][1],
        ]
        for name, (output, seconds) in results.items()
    )
    table(["64 bands of 48x48, sigma 25", "PSNR", "Time"], rows)


def head():
    """Masks of white matter, grey matter and fluid, and the fibres' directions: rings, which a
    sheet cuts through."""
    z, y, x = torch.meshgrid(*[torch.linspace(-1, 1, SIDE)] * 3, indexing="ij")
    radius = (x**2 + y**2 + z**2).sqrt()
    fibres = torch.stack([-y, x, 0.4 * (3 * z).sin()], -1)
    fibres[x.abs() < 0.15] = torch.tensor([0.0, 0, 1])
    tissues = (radius > 0.25) & (radius < 0.7), (radius >= 0.7) & (radius < 0.92), radius <= 0.25
    return *tissues, fibres / fibres.norm(dim=-1, keepdim=True)


def tensor_fit(series, directions):
    """Fractional anisotropy and mean diffusivity, by least squares on the logarithm."""
    products = (directions[:, :, None] * directions[:, None]).flatten(1).double()
    decays = (series[0] / series[1:].clamp_min(1)).clamp_min(1e-3).log().flatten(1).double()
    values = torch.linalg.eigvalsh((products.pinverse() @ decays).T.view(-1, 3, 3))
    mean = values.mean(1)
    anisotropy = 1.5**0.5 * (values - mean[:, None]).norm(dim=1) / values.norm(dim=1)
    return anisotropy.view(series.shape[1:]), mean.view(series.shape[1:])


def diffusion(_):
    """One volume at b = 0 and the rest at 1000, under Rician noise of sigma 8. Biases are the mean
    errors in white matter. Time is over ours."""
    white, grey, fluid, fibres = head()
    rows = []
    for count in (21, 65):
        directions = noisy(torch.zeros(count - 1, 3), 1, 9)
        directions /= directions.norm(dim=1, keepdim=True)
        along = (fibres @ directions.T).movedim(-1, 0).square()
        decays = white * (0.3 + 1.4 * along) + 0.8 * grey + 3.0 * fluid
        clean = (150.0 * white + 190 * grey + 255 * fluid) * torch.cat(
            [0 * decays[:1], -decays]
        ).exp()
        x = torch.hypot(noisy(clean, 8), noisy(0 * clean, 8, 1))
        b_values = np.array([0] + [1000] * (count - 1))
        calls = {
            "denoise": lambda x: nlm.denoise(x, spatial_dims=3),
            "denoise, rician": lambda x: nlm.denoise(x, spatial_dims=3, noise="rician"),
            "mppca": with_volumes_last(mppca),
            "patch2self": with_volumes_last(
                lambda x, b=b_values: patch2self(x, b, shift_intensity=False)
            ),
        }
        calls["denoise"](x)
        results = {name: timed(call, x) for name, call in calls.items()}
        truth = tensor_fit(clean, directions)
        for name, (output, seconds) in results.items():
            error = (output - clean)[:, clean[0] > 0].square().mean()
            fitted = zip(tensor_fit(output, directions), truth, strict=True)
            biases = (f"{(own / true - 1)[white].mean():.2%}" for own, true in fitted)
            rows.append(
                [
                    count,
                    name,
                    float(10 * (255**2 / error).log10()),
                    *biases,
                    seconds / results["denoise"][1],
                ]
            )
    table(["Volumes", "", "PSNR", "Bias of FA", "Of mean diffusivity", "Time"], rows)


def fmri(_):
    """100 volumes with a drift, and a block design of one sigma in 5x5x5 voxels."""
    white, grey, fluid, _ = head()
    times = torch.arange(100.0).view(-1, 1, 1, 1)
    activation = torch.zeros(100, SIDE, SIDE, SIDE)
    activation[:, 14:19, 14:19, 5:10] = 5 * (times // 10 % 2 - 0.5)
    clean = (150.0 * white + 190 * grey + 255 * fluid) * (1 + 2e-4 * times) + activation
    x = noisy(clean, 5)

    def row(name, call):
        output = timed(call, x)[0]
        kept = ((output - clean + activation) * activation).sum() / activation.square().sum()
        return [name, float((output - clean)[:, clean[0] > 100].std() / 5), float(kept)]

    calls = {"denoise": lambda x: nlm.denoise(x, spatial_dims=3), "mppca": with_volumes_last(mppca)}
    table(["", "Error, in sigmas", "Activation kept"], (row(*each) for each in calls.items()))


def _cost(bands, side):
    """Seconds, and MiB over what the process had taken before, for a cube of four components."""
    torch.manual_seed(0)
    ramp = torch.linspace(0, side / 20, side)
    maps = torch.stack([(k * ramp[:, None]).sin() * (ramp + k).cos() for k in range(1, 5)])
    x = torch.randn(bands, side, side).mul_(0.1)
    x.flatten(1).addmm_(torch.rand(bands, 4), maps.flatten(1))
    nlm.denoise(x[:16, :64, :64])
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    seconds = timed(nlm.denoise, x)[1]
    return seconds, (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) // 1024


def growth(_):
    """Each cube in a process of its own. Time is over the first's."""
    sizes = [(100, 512), (200, 512), (400, 512), (100, 724), (100, 1024)]
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        costs = pool.starmap(_cost, sizes, chunksize=1)
    rows = (
        [bands, f"{side}x{side}", seconds / costs[0][0], mebibytes]
        for (bands, side), (seconds, mebibytes) in zip(sizes, costs, strict=True)
    )
    table(["Bands", "Pixels", "Time", "MiB"], rows)


if __name__ == "__main__":
    run_parts(__doc__, {part.__name__: part for part in (cube, diffusion, fmri, growth)})
