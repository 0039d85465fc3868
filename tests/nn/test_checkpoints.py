"""A refused checkpoint leaves a module as it was."""

import pytest
import torch

import torch_randkrylov as rk
from tests.support import randn


def rays(first):
    return rk.RayTracing.parallel_beam(10, range(first, 180, 20), 13)


def blur(size):
    return rk.Blur(torch.nn.Parameter(randn(size, size).float().abs()), (10, 10))


def sparse(n, **options):
    return rk.SparseOperator((n + 1.0) * torch.ones(10, 10).triu(n).to_sparse(), **options)


PAIRS = {
    "rays": lambda n: rays(3 * n),
    "learned": lambda n: sparse(n, learn_values=True),
    "combined": lambda n: ((2.0 + n) * rays(0)) @ blur(3 + n),
    "sketch": lambda n: rk.SRHT(10, 4 + n, seed=n),
    "layer": lambda n: rk.Reconstruction(blur(3 + n), lam=1.0 + n, learn_lam=True),
    "network": lambda n: rk.PlugAndPlay(sparse(n), torch.nn.Linear(10, 10), 1, 1.0 + n),
}


@pytest.mark.parametrize("assign", [False, True])
@pytest.mark.parametrize("build", PAIRS.values(), ids=PAIRS)
def test_other_sizes_or_keys_change_nothing(build, assign):
    module, x = build(0), randn(10, 10).float()
    before, parameters = module(x), list(module.parameters())
    doubled = {k: 2 * v if v.is_floating_point() else v for k, v in module.state_dict().items()}
    for state in (build(1).state_dict(), doubled | {"unknown": x}):
        with pytest.raises(RuntimeError, match="size mismatch|Unexpected key"):
            module.load_state_dict(state, assign=assign)
        assert torch.equal(module(x), before)
        assert all(a is b for a, b in zip(module.parameters(), parameters, strict=True))
    module.load_state_dict(doubled, assign=assign)
    assert not torch.equal(module(x), before)


def test_a_sparse_matrix_in_a_users_model_is_never_half_loaded():
    model, x = torch.nn.Sequential(rays(3)), randn(10, 10).float()
    before, broken = model(x), {k: v.clone() for k, v in model.state_dict().items()}
    broken["0.columns"][5] = 100
    for state in (torch.nn.Sequential(rays(0)).state_dict(), broken):
        with pytest.raises((RuntimeError, ValueError), match="size mismatch|indices outside"):
            model.load_state_dict(state)
        assert torch.equal(model(x), before)


def test_a_lazy_denoiser_still_loads():
    trained, lazy = (
        rk.PlugAndPlay(sparse(0), d) for d in (torch.nn.Linear(10, 10), torch.nn.LazyLinear(10))
    )
    lazy.load_state_dict(trained.state_dict())
    assert torch.equal(lazy(torch.ones(10)), trained(torch.ones(10)))
