"""`Denoise.fit` against the plain call: on whole pictures, on crops, and its alarms."""

import numpy as np
from common import QUALITIES, image_set, noisy, psnr, real_captures, run_parts, table

import torch_nlm as nlm

CROP, SIGMA = 32, 25


def with_white_noise(data, name, sigma=SIGMA):
    return [(noisy(clean, sigma, i), clean) for i, clean in enumerate(image_set(data / name))]


def crops(x):
    return x.unfold(1, CROP, CROP).unfold(2, CROP, CROP).flatten(1, 2).transpose(0, 1).contiguous()


def whole_pictures(arguments):
    sets = {name: with_white_noise(arguments.data, name) for name in ("set12", "mcmaster")}
    sets |= real_captures(arguments.data)

    def gain(quality, x, clean):
        fitted = nlm.Denoise(quality).fit(x)
        return psnr(fitted(x), clean) - psnr(nlm.denoise(x, quality=quality), clean)

    def cell(name, quality):
        gains = [gain(quality, *pair) for pair in sets[name]]
        return f"{np.mean(gains):+.2f} ({min(gains):+.2f})"

    rows = ([name, *(cell(name, quality) for quality in QUALITIES)] for name in sets)
    table(["dB over the plain call, mean (least)", *QUALITIES], rows)


def on_crops(arguments):
    def scores(quality, x, reference):
        pieces, truth = crops(x), crops(reference)
        modules = [nlm.Denoise(quality).fit(samples) for samples in (pieces, x)]
        return [psnr(module(pieces), truth) for module in (*modules, nlm.Denoise(quality))]

    def row(name, pairs, quality):
        on_pieces, on_whole, plain = np.array([scores(quality, *pair) for pair in pairs]).T
        means = [float(each.mean()) for each in (plain, on_pieces, on_whole)]
        apart = on_pieces - on_whole
        return [f"{name}, {quality}", *means, f"{apart.min():+.2f} to {apart.max():+.2f}"]

    sets = real_captures(arguments.data)
    header = ["PSNR on 32x32 crops", "Plain call", "Fitted on the crops", "On the picture"]
    rows = (row(name, pairs, quality) for name, pairs in sets.items() for quality in QUALITIES)
    table([*header, "Each capture's difference"], rows)


def alarms(arguments):
    def share(module, batches):
        profiles = [profile for x in batches for profile in module.analyze(x).noise]
        return np.mean([profile.mismatch is not None for profile in profiles])

    def row(name, fitted_at, met):
        samples, pictures = (
            [x for x, _ in with_white_noise(arguments.data, name, sigma)]
            for sigma in (fitted_at, met)
        )
        module = nlm.Denoise("fast").fit(samples)
        shares = share(module, pictures), share(module, map(crops, pictures))
        return [f"{name}: fitted at sigma {fitted_at}, meets {met}", *(f"{s:.1%}" for s in shares)]

    def own_fit(name, pairs):
        fits = [(nlm.Denoise("fast").fit(x), x) for x, _ in pairs]
        shares = np.mean([[share(m, [x]), share(m, [crops(x)])] for m, x in fits], 0)
        return [f"{name}: each capture's own fit", *(f"{each:.1%}" for each in shares)]

    sigmas = [(10, 10), (30, 30), (10, 20), (10, 30), (30, 10)]
    rows = [row(name, *pair) for name in ("set12", "mcmaster") for pair in sigmas]
    rows += [own_fit(*each) for each in real_captures(arguments.data).items()]
    table(["Reported as a mismatch", "Pictures", "32x32 crops"], rows)


if __name__ == "__main__":
    parts = {"whole": whole_pictures, "crops": on_crops, "alarms": alarms}
    run_parts(__doc__, parts)
