"""Speed beside OpenCV, scikit-image, bm3dcpu and nlm_ispc, and peak memory. Needs no data.

Every figure is a ratio of whole calls that alternate in one run, at equal thread counts.
"""

import memory
import peers
import skimage.data
import torch
from common import QUALITIES, noisy, race, ratio, run_parts, table

import torch_nlm as nlm

CLEAN = torch.tensor(skimage.data.camera())[None].float()
GREY = noisy(CLEAN, 25)
RGB = noisy(torch.tensor(skimage.data.astronaut()).permute(2, 0, 1).float().contiguous(), 25)
SMALL = RGB.unfold(1, 32, 32).unfold(2, 32, 32).permute(1, 2, 0, 3, 4).reshape(256, 3, 32, 32)
PLAIN, PROJECTED = nlm.NLM(7, 21, h=25.0), nlm.PCANLM(7, 21, 6, h=30.0)


def against_opencv(arguments):
    small = [peers.opencv_call(x, 25) for x in SMALL]
    theirs = {
        "grey": peers.opencv_call(GREY, 25),
        "rgb": peers.opencv_call(RGB, 25),
        "small": lambda: [call() for call in small],
    }
    cases = {
        "NLM(7, 21, h), 512x512 grey": ("grey", PLAIN, GREY),
        "NLM(7, 21), sigma estimated": ("grey", nlm.NLM(7, 21), GREY),
        "NLM(7, 21, h), 512x512 RGB": ("rgb", PLAIN, RGB),
        "NLM(7, 21, h), 256 RGB 32x32": ("small", PLAIN, SMALL),
        "PCANLM(7, 21, 6, h), basis included": ("grey", PROJECTED, GREY),
        'denoise(quality="fast")': ("grey", nlm.Denoise("fast"), GREY),
    }
    columns = []
    for threads in arguments.threads:
        peers.set_threads(threads)
        calls = theirs | {name: lambda m=m, x=x: m(x) for name, (_, m, x) in cases.items()}
        times = race(calls, arguments.rounds)
        columns.append([ratio(times, peer, name) for name, (peer, _, _) in cases.items()])
    table(
        ["Times as fast as OpenCV", *(f"{n} threads" for n in arguments.threads)],
        zip(cases, *columns, strict=True),
    )


def against_others(arguments):
    rows = []
    for threads in arguments.threads:
        peers.set_threads(threads)
        calls = {"NLM": lambda: PLAIN(GREY)}
        if threads == 1:  # it has no threads
            calls["scikit-image"] = lambda: peers.scikit_image(GREY, 25)
        if arguments.vapoursynth:
            worker = peers.VapourSynth(arguments.vapoursynth, threads)
            calls["nlm_ispc"] = lambda worker=worker: worker("nlm_ispc", GREY)
        times = race(calls, arguments.rounds)
        if arguments.vapoursynth:
            times["nlm_ispc"] = [seconds / threads for seconds in times["nlm_ispc"]]
        rows += [
            [f"NLM(7, 21) against {p}, {threads} threads", ratio(times, p, "NLM")]
            for p in calls
            if p != "NLM"
        ]
    table(["512x512 grey", "Times as fast"], rows)


def levels(arguments):
    """In units of bm3dcpu's middle setting, on one thread."""
    peers.set_threads(1)
    worker = peers.VapourSynth(arguments.vapoursynth)
    calls = {q: lambda q=q: nlm.denoise(GREY, quality=q) for q in QUALITIES}
    fitted = {f"{q}, fitted": nlm.Denoise(q).fit(GREY) for q in QUALITIES}
    calls |= {name: lambda module=module: module(GREY) for name, module in fitted.items()}
    calls |= {name: lambda name=name: worker.bm3dcpu(GREY, 25, name) for name in peers.BM3DCPU}
    network, crops = peers.ffdnet(), nlm.Denoise("fast")
    calls["A network of FFDNet's shape"] = lambda: network(GREY, 25)
    calls["16 RGB crops of 32x32, one by one, fast"] = lambda: [crops(x) for x in SMALL[::16]]
    times = race(calls, arguments.rounds)
    table(["512x512 grey", "Time"], [[name, ratio(times, name, peers.UNIT)] for name in calls])


def scaling(arguments):
    """With threads, with pixels, and on small images."""
    tall = noisy(CLEAN.repeat(1, 5, 2), 25)

    square = torch.rand(1024, 1024)

    def on(threads, module, x):
        return lambda: (peers.set_threads(threads), module(x))

    def row(name, module, of_crops):
        calls = {"one": on(1, module, GREY), "two": on(2, module, GREY)}
        calls |= {f"matmul {n}": on(n, square.matmul, square) for n in (1, 2)}
        threads = race(calls, arguments.rounds)
        gain, of_matmul = ratio(threads, "one", "two"), ratio(threads, "matmul 1", "matmul 2")
        once = on(1, module, GREY)
        pixels = race({"ten": on(1, module, tall), "one": lambda: [once() for _ in range(5)]}, 2)
        small = race({"this": on(1, of_crops, SMALL), "plain": on(1, PLAIN, SMALL)}, 5)
        ratios = gain, gain / of_matmul, 5 * ratio(pixels, "ten", "one")
        return [name, *ratios, ratio(small, "this", "plain")]

    modules = {"NLM(7, 21, h)": (PLAIN, PLAIN)}
    for q in QUALITIES:
        modules[q] = nlm.Denoise(q), nlm.Denoise(q)
        modules[f"{q}, fitted"] = nlm.Denoise(q).fit(GREY), nlm.Denoise(q).fit(SMALL)
    header = ["1 thread / 2", "That over a matmul's", "Ten times the pixels", "256 RGB 32x32 / NLM"]
    table(["Ratio of times", *header], (row(name, *pair) for name, pair in modules.items()))


def costs(arguments):
    """What each feature costs, as a multiple of the plain call."""
    peers.set_threads(max(arguments.threads))
    learnt, tracked = (
        nlm.NLM(7, 21, h=torch.nn.Parameter(torch.tensor(25.0))),
        GREY.clone().requires_grad_(),
    )
    quarter, bank = GREY[:, :256, :256], nlm.SureLET.heuristic()
    local = nlm.NLM(7, 21, h=25.0, center=nlm.LJSCenterWeight())
    tall, tall_quarter = GREY.repeat(1, 5, 2), quarter.repeat(1, 5, 2)
    tall_quarter = noisy(tall_quarter, 1)
    pairs = {
        "NLM.analyze / NLM": (lambda: PLAIN.analyze(GREY, 25), lambda: PLAIN(GREY)),
        "PCANLM.analyze / PCANLM": (lambda: PROJECTED.analyze(GREY, 25), lambda: PROJECTED(GREY)),
        "12-member bank with SURE / PCANLM": (
            lambda: bank.analyze(GREY, 25),
            lambda: PROJECTED(GREY),
        ),
        "NLM with LJS / NLM": (lambda: local(GREY, 25), lambda: PLAIN(GREY)),
        "Forward and backward in x / forward": (
            lambda: PLAIN(tracked).sum().backward(),
            lambda: PLAIN(GREY),
        ),
        "The same in x and h / forward": (
            lambda: learnt(tracked).sum().backward(),
            lambda: PLAIN(GREY),
        ),
        "21x21 patch / 7x7 patch": (lambda: nlm.NLM(21, 21, h=25.0)(GREY), lambda: PLAIN(GREY)),
        "NLM, ten times the pixels": (lambda: PLAIN(tall), lambda: PLAIN(GREY)),
        "SVDNLM / NLM, 256x256": (lambda: nlm.SVDNLM()(quarter, 25), lambda: PLAIN(quarter)),
        "SVDNLM, ten times the pixels": (
            lambda: nlm.SVDNLM()(tall_quarter, 25),
            lambda: nlm.SVDNLM()(quarter, 25),
        ),
        'noise="auto" / "gaussian", balanced': (
            lambda: nlm.denoise(GREY),
            lambda: nlm.denoise(GREY, noise="gaussian"),
        ),
    }
    rows = (
        [name, ratio(race(dict(enumerate(pair)), 2 * arguments.rounds), 0, 1)]
        for name, pair in pairs.items()
    )
    table(["512x512 grey unless said", "Ratio of times"], rows)


def configure(parser):
    parser.add_argument("--threads", type=int, nargs="+", default=[1, 2])
    parser.add_argument("--rounds", type=int, default=9)
    peers.add_option(parser)


if __name__ == "__main__":
    parts = {
        "opencv": against_opencv,
        "others": against_others,
        "levels": levels,
        "scaling": scaling,
        "costs": costs,
    }
    run_parts(__doc__, parts | {"memory": memory.report}, data=False, configure=configure)
