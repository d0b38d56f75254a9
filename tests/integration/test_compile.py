"""torch.compile and torch.export."""

import pytest
import torch
from support import DENOISERS, assert_close, noisy, phantom, photo, with_camera_noise

import torch_nlm as nlm


@pytest.fixture(autouse=True)
def fresh():
    torch.compiler.reset()


@pytest.fixture(scope="module")
def x():
    return noisy(photo("astronaut", 32).expand(2, -1, -1, -1), 0.1)


@pytest.mark.slow
@pytest.mark.parametrize("name", DENOISERS)
def test_every_module_compiles(name, x):
    module = DENOISERS[name]()
    assert_close(torch.compile(module, backend="eager")(x.double()), module(x.double()), 1e-7)


@pytest.mark.parametrize(
    "module",
    [
        pytest.param(nlm.NLM(3, 7), id="NLM"),
        pytest.param(nlm.PCANLM(3, 7, 4), id="PCANLM", marks=pytest.mark.slow),
        pytest.param(nlm.SureLET.heuristic(2), id="SureLET", marks=pytest.mark.slow),
        pytest.param(nlm.SureLET(), id="default", marks=pytest.mark.slow),
    ],
)
def test_one_graph_forward_and_backward(module, x):
    x = x.double().requires_grad_()
    outputs = [
        run(x) for run in (torch.compile(module, fullgraph=True, backend="aot_eager"), module)
    ]
    assert_close(*outputs, 1e-7)
    assert_close(*(torch.autograd.grad(output.square().sum(), x)[0] for output in outputs), 1e-6)


@pytest.mark.slow
def test_inductor_with_a_learnable_h_a_bad_pixel_and_another_size(x):
    module = nlm.NLM(3, 7, h=torch.nn.Parameter(torch.tensor(0.1)))
    compiled = torch.compile(module, fullgraph=True)
    for batch in (x.clone(), x[..., :20, :27].clone()):
        batch[0, 0, 3, 3] = torch.nan
        outputs = [run(batch).nan_to_num() for run in (compiled, module)]
        assert_close(*outputs, 1e-5)
        torch.testing.assert_close(
            *(torch.autograd.grad(y.square().mean(), module.h)[0] for y in outputs),
            rtol=1e-3,
            atol=0,
        )


@pytest.mark.parametrize(
    "module", [nlm.NLM(3, 7, h=0.1), nlm.NLM(3, 7)], ids=["fixed", "estimated"]
)
def test_export_saves_and_loads(module, x, tmp_path):
    torch.export.save(torch.export.export(module, (x,)), tmp_path / "nlm.pt2")
    assert_close(
        torch.export.load(tmp_path / "nlm.pt2").module()(x.flip(2)), module(x.flip(2)), 1e-5
    )


ONE_GRAPH = [
    pytest.param(nlm.NLM(3, 7, h=0.1), id="fixed"),
    pytest.param(nlm.NLM(3, 7), id="NLM"),
    pytest.param(nlm.PCANLM(3, 7, 4), id="PCANLM"),
    pytest.param(nlm.SureLET.heuristic(2), id="SureLET", marks=pytest.mark.slow),
    pytest.param(nlm.SureLET(), id="default", marks=pytest.mark.slow),
]


@pytest.mark.parametrize("module", ONE_GRAPH)
def test_export_with_any_batch_size(module, x):
    program = torch.export.export(module, (x,), dynamic_shapes=({0: torch.export.Dim("batch")},))
    larger = torch.cat([x, 3 * x.flip(2), x[:1].flip(3)])
    assert_close(program.module()(larger), module(larger), 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("module", ONE_GRAPH)
def test_one_graph_at_any_size(module):
    compiled = torch.compile(module, fullgraph=True, backend="eager")
    with torch._dynamo.config.patch(recompile_limit=3):
        for side in (32, 36, 41, 47):
            x = noisy(photo("astronaut", side)[None, ..., 2:], 0.1).double()
            assert_close(compiled(x), module(x), 1e-7)


FITTED = [
    pytest.param(lambda: nlm.Denoise("fast"), id="fast"),
    *[
        pytest.param(make, id=name, marks=pytest.mark.slow)
        for name, make in {
            "balanced": nlm.Denoise,
            "best": lambda: nlm.Denoise("best"),
            "rician": lambda: nlm.Denoise("fast", noise="rician"),
            "volume": lambda: nlm.Denoise(spatial_dims=3),
            "WithNoise": lambda: nlm.WithNoise(nlm.NLM(3, 7)),
        }.items()
    ],
]


def fitted_with_input(make):
    module, picture = make(), with_camera_noise(photo("astronaut", 128)).double()
    x = torch.stack([picture[:, :33, :40], picture[:, 60:93, 70:110]])
    if module.spatial_dims == 3:
        picture = x = noisy(phantom(18), 0.1).double().expand(2, 1, -1, -1, -1).contiguous()
    return module.fit(picture), x


@pytest.mark.parametrize("make", FITTED)
def test_a_fitted_module_is_one_graph(make):
    module, x = fitted_with_input(make)
    compiled = torch.compile(module, fullgraph=True, backend="eager")
    x[0, 0, 3, 3] = torch.nan
    assert_close(compiled(x).nan_to_num(), module(x).nan_to_num(), 1e-7)


@pytest.mark.parametrize("make", FITTED)
def test_a_fitted_module_exports_with_any_batch_size(make, tmp_path):
    module, x = fitted_with_input(make)
    program = torch.export.export(module, (x,), dynamic_shapes=({0: torch.export.Dim("batch")},))
    torch.export.save(program, tmp_path / "fitted.pt2")
    larger = torch.cat([x, x.flip(-1), x[:1] / 2])
    assert_close(torch.export.load(tmp_path / "fitted.pt2").module()(larger), module(larger), 1e-7)


@pytest.mark.slow
def test_a_compiled_module_follows_a_new_fit_and_has_gradients():
    module, x = fitted_with_input(lambda: nlm.Denoise("fast"))
    compiled = torch.compile(module, fullgraph=True, backend="aot_eager")
    compiled(x.requires_grad_())
    module.fit(noisy(x.detach(), 0.2))
    outputs = [run(x) for run in (compiled, module)]
    assert_close(*outputs, 1e-7)
    assert_close(*(torch.autograd.grad(output.square().sum(), x)[0] for output in outputs), 1e-6)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", DENOISERS)
def test_torchscript_is_refused_with_the_way_out(name, x):
    network = torch.nn.Sequential(DENOISERS[name]())
    with pytest.raises(RuntimeError, match=r"Use torch\.export"):
        torch.jit.script(network)
    if type(network[0]) is not nlm.NLM:
        with pytest.raises(RuntimeError, match=r"Use torch\.export"):
            torch.jit.trace(network, x)


TRACEABLE = {
    "h": nlm.NLM(3, 7, h=0.1, center="max", aggregation="patch", patch_weights="gaussian"),
    "a learnt h": nlm.NLM((3, 5), 7, h=torch.nn.Parameter(torch.tensor(0.1))),
    "a rule": nlm.NLM(3, 7, h=nlm.HRule(0.9, 0.01), center=nlm.LJSCenterWeight(9)),
    "estimated": nlm.NLM(3, 7),
    "sigma": lambda x: nlm.functional.nlm(x, 0.1, search_size=5),
    "a guide and a mask": lambda x: nlm.functional.nlm(x, h=0.1, guide=x.sin(), mask=x > 0.9),
    "projected": lambda x: nlm.functional.pca_nlm(x, components=4, search_size=5),
}


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
@pytest.mark.filterwarnings("error::torch.jit.TracerWarning")
@pytest.mark.parametrize("name", TRACEABLE)
def test_a_saved_trace_is_right_on_new_inputs(name, x, tmp_path):
    call = TRACEABLE[name]
    torch.jit.save(torch.jit.trace(call, x), str(tmp_path / "nlm.pt"))
    traced, spoilt = torch.jit.load(tmp_path / "nlm.pt"), x.clone()
    spoilt[0, 0, 3, 3] = torch.nan
    for other in (x.flip(2), 300 * x, x[:1, :1, :20], x.double(), spoilt):
        torch.testing.assert_close(traced(other), call(other), rtol=0, atol=0, equal_nan=True)


@pytest.mark.filterwarnings("ignore")
def test_a_trace_keeps_learning_its_h(x):
    module = nlm.NLM(3, 7, h=torch.nn.Parameter(torch.tensor(0.1)))
    traced = torch.jit.trace(module, x)
    module.h.data.fill_(0.2)
    slopes = [torch.autograd.grad(run(x).square().sum(), module.h)[0] for run in (traced, module)]
    assert slopes[0] == slopes[1] != 0


@pytest.mark.filterwarnings("ignore")
def test_a_guide_function_is_not_traced(x):
    with pytest.raises(RuntimeError, match="without a guide function"):
        torch.jit.trace(lambda x: nlm.functional.nlm(x, h=0.1, guide=torch.sin), x)
