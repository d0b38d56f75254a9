"""The plots and the widget, by the pixels and the curves that they draw."""

import io

import dask.array
import matplotlib
import numpy as np
import pytest
import torch
import xarray
from matplotlib import pyplot
from PIL import Image
from support import noisy, photo, randn

import torch_nlm as nlm
from torch_nlm import plot

matplotlib.use("agg")
CLEAN = photo("astronaut", 64, 90, 180)
NOISY = noisy(CLEAN, 0.06)
KINDS = {
    "tensor": lambda x: x,
    "batch": lambda x: x[None].requires_grad_(),
    "bfloat16": lambda x: x.bfloat16(),
    "12 bits": lambda x: (500 + 3000 * x).to(torch.uint16),
    "signed": lambda x: (2000 * x - 1000).short().numpy(),
    "tiny floats": lambda x: 1e-9 * x.double().numpy(),
    "channels last": lambda x: (255 * x).permute(1, 2, 0).numpy(),
    "complex": lambda x: (x + 1) * 1j + 0.06 * randn(*x.shape),
    "PIL": lambda x: Image.fromarray((255 * x).clamp(0, 255).byte().permute(1, 2, 0).numpy()),
    "xarray": lambda x: xarray.DataArray(x.permute(2, 0, 1), dims=("x", "band", "y")),
    "dask": lambda x: dask.array.from_array(x.numpy()),
}


@pytest.fixture(autouse=True)
def closing_figures():
    yield
    pyplot.close("all")


def panels(figure):
    return [np.asarray(axes.images[0].get_array()) for axes in figure.axes if axes.images]


def shows(panel, scene, least=0.9):
    scene = np.moveaxis(np.asarray(scene), 0, -1)
    return np.ptp(panel) > 150 and np.corrcoef(panel.ravel(), scene.ravel())[0, 1] > least


@pytest.mark.parametrize("kind", KINDS)
def test_every_plot_draws_every_kind_of_input(kind):
    x, clean = KINDS[kind](NOISY), KINDS[kind](CLEAN)
    assert all(shows(each, CLEAN) for each in panels(plot.compare({"a": x, "b": clean}, clean)))
    assert shows(panels(plot.method_noise(x, {"a": clean}))[0], NOISY - CLEAN)
    before, after, removed, _ = panels(plot.explain(x, quality="fast"))
    assert shows(before, NOISY) and shows(after, CLEAN, 0.98) and shows(removed, NOISY - CLEAN, 0.7)
    assert np.ptp(picture(plot.explore(x, quality="fast"), "Result")) > 150


def test_compare_shares_a_range_and_scores_the_whole_image():
    figure = plot.compare({"$a_": CLEAN + 0.1, "b": CLEAN / 2}, CLEAN, zoom=np.s_[:10, 5:25])
    figure.canvas.draw()
    assert figure.axes[0].get_title() == "$a_: 20.00 dB"
    expected = (255 * CLEAN[:, :10, 5:25] / 2).permute(1, 2, 0).numpy()
    assert abs(panels(figure)[1] - expected).max() <= 0.51


def test_explain_draws_the_true_noise_against_brightness():
    counts = np.random.default_rng(0).poisson(np.linspace(20, 400, 192) * np.ones((192, 1)))
    curve, removed = plot.explain(3.0 * counts, quality="fast").axes[3].lines
    for line in (curve, removed):
        assert line.get_ydata() == pytest.approx(np.sqrt(3 * line.get_xdata()), rel=0.15)


def test_explain_draws_the_map_and_the_spectrum():
    uneven = panels(plot.explain(randn(128, 128) * torch.linspace(1, 4, 128), quality="fast"))[3]
    assert uneven[:, -4:].mean() / uneven[:, :4].mean() == pytest.approx(3.2, rel=0.25)
    smooth = torch.nn.functional.avg_pool2d(randn(1, 130, 130), 2, 1)
    line = plot.explain(smooth, quality="fast").axes[4].lines[0]
    assert line.get_ydata()[0] == pytest.approx(2, rel=0.2) and line.get_ydata()[-1] < 0.6


@pytest.mark.parametrize(
    "options", [{"axes": "TYX"}, {"spatial_dims": 3}, {"axes": "NYX", "index": 3}, {"sigma": 2.0}]
)
def test_explain_takes_clips_volumes_batches_and_a_sigma(options):
    title = plot.explain(2 * randn(6, 48, 48).numpy(), quality="fast", **options).get_suptitle()
    assert float(title.split("sigma ")[1].split()[0].rstrip(",")) == pytest.approx(2, rel=0.1)


def picture(widget, name):
    return np.array(Image.open(io.BytesIO(widget.panels[name].value)))


def test_the_widget_follows_its_controls():
    x = (255 * NOISY).clamp(0, 255).byte().permute(1, 2, 0).numpy()
    widget = plot.explore(x, quality="fast")
    widget.controls["quality"].value, widget.controls["strength"].value = "balanced", 1.5
    expected = nlm.denoise(x, channel_axis=-1, strength=1.5)
    assert (widget.result == expected).all()
    for name, value in {"zoom": 16, "row": 15, "column": 63}.items():
        widget.controls[name].value = value
    assert (picture(widget, "Input")[::16, ::16] == x[5:25, 44:]).all()
    assert (picture(widget, "Result")[::16, ::16] == expected[5:25, 44:]).all()
    widget.controls["zoom"].value = 0
    assert (picture(widget, "Input")[::5, ::5] == x).all()


@pytest.mark.parametrize(("axes", "name"), [("TYX", "frame"), ("ZYX", "slice"), ("CYX", "channel")])
def test_the_widget_steps_through_a_stack(axes, name):
    x = np.random.default_rng(0).integers(0, 256, (6, 40, 40), "u1")
    widget = plot.explore(x, axes=axes, quality="fast")
    widget.controls[name].value = 5
    assert (picture(widget, "Input")[::8, ::8] == x[5]).all()
    assert (widget.result == nlm.denoise(x, axes=axes, quality="fast")).all()


def test_principal_patches_are_drawn_around_grey():
    basis = np.stack([np.ones(9), -np.eye(3).ravel()])
    first, second = panels(plot.principal_patches(basis, 3))
    assert (first == 255).all() and (second == 128 - 128 * np.eye(3)).all()
