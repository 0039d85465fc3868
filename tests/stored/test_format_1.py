"""Results and layers as commit 6ba15b1 pickled them, beside what they gave there."""

import pickle
from pathlib import Path

import pytest
import torch

import torch_randkrylov as rk

RESULTS = ["auto", "fixed", "wgcv", "noise", "optimal", "stacked", "tv", "kept"]


@pytest.fixture
def stored():
    return torch.load(Path(__file__).with_name("format-1.pickle"), weights_only=False)


@pytest.mark.parametrize("again", [False, True])
@pytest.mark.parametrize("name", RESULTS)
def test_a_result_opens_whole(stored, name, again):
    result, history, at_other_lam = stored["results"][name]
    result = pickle.loads(pickle.dumps(result)) if again else result
    assert isinstance(result, rk.Result) and result.stop_reason == [rk.StopReason.MAX_ITER] * 2
    assert result.plan is None and "iterations" in repr(result)
    for column, wanted in history.items():
        torch.testing.assert_close(getattr(result.history, column), wanted)
    if at_other_lam is not None:
        torch.testing.assert_close(result.at_lam(0.3), at_other_lam)
        assert result.factorization.V.shape == (2, 36, 7)


def test_layers_with_rules_and_penalties_give_what_they_gave(stored):
    for layer, wanted in stored["layers"]:
        torch.testing.assert_close(layer(stored["b"]), wanted, rtol=1e-3, atol=1e-4)


def test_a_result_stores_its_history_as_plain_values():
    stored = pickle.dumps(rk.solve(torch.eye(9).cumsum(0), torch.rand(9)))
    assert b"engines" not in stored and b"rules" not in stored


def test_what_commit_8f53a45_pickled_opens_whole():
    stored = torch.load(Path(__file__).with_name("format-1-8f53a45.pickle"), weights_only=False)
    for result, history, at_other_lam in stored["results"].values():
        result = pickle.loads(pickle.dumps(result))
        for column, wanted in history.items():
            torch.testing.assert_close(getattr(result.history, column), wanted)
        if at_other_lam is not None:
            torch.testing.assert_close(result.at_lam(0.3), at_other_lam)
    for layer, wanted in stored["layers"]:
        torch.testing.assert_close(layer(stored["b"]), wanted, rtol=1e-3, atol=1e-4)
    check, estimate, factorization = stored["others"]
    assert check.adjoint_error < 1e-4 and factorization.M.shape == (4, 3)
    assert torch.equal(estimate.psf, rk.defocus_psf(3))
