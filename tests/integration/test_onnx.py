"""torch.onnx.export, and ONNX Runtime."""

import onnx
import onnxruntime
import pytest
import torch
from support import assert_close, noisy, phantom, photo, rand, with_camera_noise

import torch_nlm as nlm
from torch_nlm import ops
from torch_nlm.backends.contract import Window
from torch_nlm.backends.fallback import portable

PICTURE = with_camera_noise(photo("astronaut", 200))
X = torch.stack([PICTURE[:, :48, :56], PICTURE[:, 60:108, 70:126]])
FREE = dict.fromkeys((0, 2, 3), torch.export.Dim.DYNAMIC)

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.mark.parametrize("aggregate", [(1, 1, 1), (1, 3, 3)])
def test_the_portable_ops_give_the_kernels_values(aggregate):
    values, basis = rand(2, 2, 3, 6, 9), rand(2, 4, 2, 2, 3, 1, seed=1)
    taps = [[1.0], [0.5, 1.0, 0.5], [1.0] * 5]
    guide, decay, valid = rand(2, 3, 3, 8, 13), rand(2, 2, 3, 6, 9), rand(2, 1, 3, 6, 9).round()
    window = Window(values, guide, decay, valid, (1, 3, 5), taps, [(3, 3, 5), (1, 5, 3)], aggregate)
    expected = ops.window_sums(window, largest=True)
    for actual, wanted in zip(portable.window_sums(window, largest=True), expected, strict=False):
        assert_close(actual, wanted, 1e-9)
    assert_close(portable.project(values, basis), ops.project(values, basis), 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        pytest.param(lambda: nlm.NLM(5, 7, h=0.1), id="NLM"),
        pytest.param(lambda: nlm.PCANLM(3, 5, 6, h=0.1).fit(PICTURE), id="PCANLM"),
        pytest.param(lambda: nlm.Denoise("fast").fit(PICTURE), id="fast"),
    ],
)
def test_any_batch_and_size(make, tmp_path):
    module, path = make().eval(), tmp_path / "a.onnx"
    torch.onnx.export(module, (X,), path, dynamic_shapes=(FREE,), external_data=False)
    assert path.stat().st_size < 5e6
    assert {node.domain for node in onnx.load(path).graph.node} == {""}
    session = onnxruntime.InferenceSession(path, providers=["CPUExecutionProvider"])
    spoilt = PICTURE[None, :, :131, :77].clone()
    spoilt[0, 1, 20, 20], spoilt[0, 0, 50, 50] = torch.nan, 30
    for x in (spoilt, torch.stack([PICTURE[:, :9, :6]] * 3), PICTURE[None, :, :1, :25]):
        (output,) = session.run(None, {"x": x.contiguous().numpy()})
        torch.testing.assert_close(
            torch.tensor(output), module(x), atol=1e-4, rtol=0, equal_nan=True
        )


REFUSED = {
    "sigma": (nlm.NLM(3, 3), X, "measuring each image"),
    "a basis": (nlm.PCANLM(3, 3, 4, h=0.1), X, "measuring each image"),
    "unfitted": (nlm.Denoise("fast"), X, "isn't fitted"),
    "balanced": (nlm.Denoise().fit(X), X, "the group filter"),
    "a volume": (
        nlm.Denoise("fast", spatial_dims=3).fit(noisy(phantom(16), 0.1)),
        phantom(16),
        "for volumes",
    ),
    "a search": (nlm.SVDNLM(3, 100, h=0.1), X, "can't be exported to ONNX"),
    "SURE": (nlm.SureLET([nlm.NLM(3, 3, h=0.1)]), X, "can't be exported to ONNX"),
    "video": (nlm.DenoiseVideo("fast"), X, "can't be exported to ONNX"),
    "float64": (nlm.NLM(3, 3, h=0.1), X.double(), "export for float32"),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", REFUSED)
def test_what_cannot_be_exported_says_why(name):
    module, x, why = REFUSED[name]
    with pytest.raises(RuntimeError, match=why):
        torch.onnx.export(module.eval(), (x,))
