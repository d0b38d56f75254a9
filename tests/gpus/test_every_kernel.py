"""Every path of every kernel, on a GPU. The GPU report runs this under compute-sanitizer."""

import pytest
from conftest import on_backend
from gpus.problems import PROBLEMS

from torch_nlm.backends.cuda import CudaBackend, windows

pytestmark = pytest.mark.gpu


@pytest.mark.parametrize("name", PROBLEMS)
def test_it_matches_the_oracle(name, monkeypatch):
    problem, launched, ran = PROBLEMS[name], set(), CudaBackend._ran

    def with_the_problems_limit(backend, tensor, plan):
        def planned(limit):
            for launches in plan(min(limit, problem.shared_limit)):
                launched.update(launch.kernel.name for launch in launches)
                yield launches

        return ran(backend, tensor, planned)

    monkeypatch.setattr(CudaBackend, "_ran", with_the_problems_limit)
    if problem.general:
        monkeypatch.setattr(windows, "_fit", lambda *_, **__: None)
    with on_backend("cuda") as device:
        problem.check(device)
    assert launched >= set(problem.kernels.split())
