"""Layers among networks that run in 16 bits."""

import copy

import pytest
import torch

import torch_randkrylov as rk
from tests.support import distance, photograph

A = rk.Blur(rk.gaussian_psf(1.0), (1, 16, 16))
DATA = A(photograph(size=16)[None, None])
MODES = [{}, {"backward": "implicit"}, {"fixed_steps": True}, {"penalty": "tv"}]


def network(**options):
    torch.manual_seed(0)
    denoiser = torch.nn.Conv2d(1, 1, 3, padding=1)
    return rk.PlugAndPlay(
        copy.deepcopy(A), denoiser, 2, 0.5, learn_lam=True, max_iter=30, **options
    )


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_a_network_that_is_cast_whole(dtype):
    assert distance(network().to(dtype)(DATA.to(dtype)), network()(DATA)) < 0.03


@pytest.mark.filterwarnings("ignore::torch_randkrylov.AccuracyWarning")
@pytest.mark.parametrize("options", MODES, ids=str)
@pytest.mark.parametrize("brightness, scale", [(1e6, 4.0), (1, 3e38)], ids=["forward", "backward"])
def test_the_loss_scaler_skips_a_step_that_overflows(brightness, scale, options):
    model = network(**options)
    optimizer, scaler = (
        torch.optim.SGD(model.parameters(), 0.01),
        torch.amp.GradScaler("cpu", scale),
    )

    def moves(b):
        before = model.denoiser.weight.clone()
        optimizer.zero_grad()
        with torch.autocast("cpu", torch.float16):
            loss = 1e3 * model(b).mean()
        scaler.scale(loss).backward()
        scaler.step(optimizer)
        scaler.update()
        assert all(each.grad is not None and each.isfinite().all() for each in model.parameters())
        return not torch.equal(before, model.denoiser.weight)

    assert not moves(brightness * DATA) and scaler.get_scale() < scale
    scaler.update(1.0)
    assert moves(DATA)


def test_an_overflow_is_told_and_bad_data_is_still_refused():
    with torch.autocast("cpu", torch.float16), pytest.warns(rk.AccuracyWarning, match="scaler"):
        assert network()(1e6 * DATA).isnan().all()
    with pytest.raises(ValueError, match="non-finite"):
        network()(DATA / 0)
