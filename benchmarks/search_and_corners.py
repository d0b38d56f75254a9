"""The experiments of Orchard et al. and of Avanaki et al., at the papers' h and at the best h."""

import math

import skimage.data
import torch
from common import SET12, image_set, noisy, psnr, race, ratio, run_parts, ssim, table
from torch.nn.functional import avg_pool2d, pad, unfold

import torch_nlm as nlm
from torch_nlm.fitting import best_h, golden_section

SIGMA, PATCH, SEARCH = 18, 7, 21
CHOSEN = SEARCH**2 - 1
# The norm terms per pixel of the limited range, which every method is allowed.
BUDGET = CHOSEN * PATCH**2
# His h of 40, on summed squares as he defines it, and on mean squares.
ORCHARD_H = (40 / PATCH, 40.0)


def pictures(data):
    set12 = image_set(data / "set12")
    texture = torch.tensor(skimage.data.gravel())[None, :32, :32].float().repeat(1, 8, 8)
    halved = {f"{name}, halved": avg_pool2d(set12[SET12[name]], 2) for name in ("lena", "barbara")}
    return halved | {"house": set12[SET12["house"]], "texture of period 32": texture}


def at_h(module, h, x, sigma):
    module.h = h
    return module(x, sigma)


def over_matches(x, **options):
    """What SVDNLM gives, as a function of h, for the price of one search."""
    indices, distances = nlm.functional.svd_matches(x, SIGMA, **options)
    steps = x.flatten()[indices] - x[..., None]

    def denoise(h):
        weights = (distances / -(h**2)).clamp_min_(-60).exp_()
        return x + (weights * steps).sum(-1) / (1 + weights.sum(-1))

    return denoise


def equal_work(arguments):
    def row(name, clean):
        x = noisy(clean, SIGMA)

        def cell(denoise):
            best = golden_section(lambda h: -psnr(denoise(h), clean), 5, 60, 1)
            return " / ".join(f"{psnr(denoise(h), clean):.2f}" for h in (*ORCHARD_H, best))

        searches = (
            {"budget": BUDGET, "selection": "mean-gradient"},
            {"budget": BUDGET, "drop": 0.2},
            {},
        )
        limited = cell(lambda h: nlm.NLM(PATCH, SEARCH, h=h)(x))
        return [name, limited, *(cell(over_matches(x, **options)) for options in searches)]

    header = ["PSNR at h = 40/7, 40, best", "limited range", "preselection", "SVD", "`SVDNLM()`"]
    table(header, (row(*item) for item in pictures(arguments.data).items()))


def chosen_patches(arguments):
    def row(name, clean):
        x = noisy(clean, SIGMA)
        height, width = x.shape[1:]
        patches = unfold(pad(x[None], [PATCH // 2] * 4, "reflect"), PATCH)[0].T
        # Pixels whose whole search window is inside, thinned.
        rows, columns = torch.meshgrid(
            torch.arange(10, height - 10, 5), torch.arange(10, width - 10, 5), indexing="ij"
        )
        pixels = (rows * width + columns).flatten()
        offsets = (torch.arange(-10, 11)[:, None] * width + torch.arange(-10, 11)).flatten()
        picks = [(pixels[:, None] + offsets[offsets != 0], None)]
        for options in ({"selection": "mean-gradient"}, {"drop": 0.2, "matches": CHOSEN}):
            indices, distances = nlm.functional.svd_matches(x, SIGMA, budget=BUDGET, **options)
            picks.append((indices.flatten(0, 2)[pixels], distances.flatten(0, 2)[pixels].isinf()))
        cells = []
        for indices, rejected in picks:
            norms = (patches[indices] - patches[pixels, None]).norm(dim=-1)
            norms = (
                norms
                if rejected is None
                else norms.masked_fill(rejected, math.nan)[~rejected.all(1)]
            )
            parts = (
                norms.nan_to_num(math.inf).amin(1),
                norms.nanmean(1),
                norms.nan_to_num(0).amax(1),
            )
            cells.append(" / ".join(f"{part.mean():.0f}" for part in parts))
        return [name, *cells]

    table(
        ["Patch distance: least / mean / most", "limited range", "preselection", "SVD"],
        (row(*item) for item in pictures(arguments.data).items()),
    )


AVANAKI_SIGMA = 255 * math.sqrt(0.004)
AVANAKI_ROOT_H = {3: 0.1171, 5: 0.0691, 7: 0.0421, 9: 0.0351, 11: 0.0301, 13: 0.0241}


def window_sizes(arguments):
    """Table 1. Its root of h is read as our h on a scale of 0 to 1."""
    clean = image_set(arguments.data / "set12")[SET12["peppers"]]
    x = noisy(clean, AVANAKI_SIGMA)
    modules = {search: nlm.NLM(3, search, h=20.0) for search in AVANAKI_ROOT_H}
    times = race({search: lambda m=m: m(x) for search, m in modules.items()}, 21)

    def row(search, module):
        both = (255 * AVANAKI_ROOT_H[search], best_h(module, x, clean, AVANAKI_SIGMA))
        outputs = [at_h(module, h, x, AVANAKI_SIGMA) for h in both]
        cells = [
            f"{h / 255:.4f} | {psnr(y, clean):.2f} / {ssim(y, clean):.3f}"
            for h, y in zip(both, outputs, strict=True)
        ]
        return [search, *cells, ratio(times, search, 3)]

    table(
        ["Search", "His h", "PSNR / SSIM", "Best h", "PSNR / SSIM", "Time"],
        (row(*item) for item in modules.items()),
    )
    train = image_set(arguments.data / "train")[::4]
    rules = {
        search: nlm.fit_h_rule(nlm.NLM(3, search), train, (5, 15, 25, 35)) for search in (3, 5)
    }
    table(
        ["Search", "Refitted rule, 0 to 255"],
        [[s, f"h = {r.slope:.2f} sigma {r.intercept:+.1f}"] for s, r in rules.items()],
    )


def corners(arguments):
    """Table 4, which doesn't name its three images."""
    set12 = image_set(arguments.data / "set12")
    modules = [
        nlm.CornerNLM(*sizes, weight) for sizes in ((3, 5), (7, 21)) for weight in (0.0, 1.0)
    ]

    def row(name):
        clean = set12[SET12[name]]
        x = noisy(clean, AVANAKI_SIGMA, SET12[name])
        his = [psnr(at_h(m, 255 * AVANAKI_ROOT_H[5], x, AVANAKI_SIGMA), clean) for m in modules[:2]]
        best = [
            psnr(at_h(m, best_h(m, x, clean, AVANAKI_SIGMA), x, AVANAKI_SIGMA), clean)
            for m in modules
        ]
        return [name, *("{:.2f} / {:.2f}".format(*pair) for pair in (his, best[:2], best[2:]))]

    table(
        [
            "PSNR without / with corners",
            "3x3, 5x5, his h",
            "3x3, 5x5, best h",
            "7x7, 21x21, best h",
        ],
        map(row, ("cameraman", "house", "peppers")),
    )


if __name__ == "__main__":
    run_parts(
        __doc__,
        {
            "equal-work": equal_work,
            "chosen-patches": chosen_patches,
            "window-sizes": window_sizes,
            "corners": corners,
        },
    )
