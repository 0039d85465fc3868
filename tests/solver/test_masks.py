import numpy as np
import pytest
import torch

import torch_randkrylov as rk
from tests.support import distance, ill_posed, randn, tikhonov

A, B, _ = ill_posed(30, 12, decay=1)
DEAD, WEIGHTS = np.arange(30) % 7 == 0, randn(30).exp().numpy()


def masked(values, junk):
    return np.ma.array(np.where(DEAD, junk, values), mask=DEAD)


@pytest.mark.parametrize("junk", [-999, np.nan])
def test_what_a_mask_hides_gets_no_weight(junk):
    def wanted(weights):
        w = torch.tensor(weights * ~DEAD)
        return tikhonov(w[:, None] * A, w * B, 0.2)

    b = masked(B, junk)
    assert distance(rk.solve(A, b, lam=0.2).x, wanted(1.0)) < 1e-9
    assert distance(rk.Reconstruction(A, lam=0.2)(b, weights=WEIGHTS), wanted(WEIGHTS)) < 1e-9
    assert (
        distance(rk.solve(A, b.data, lam=0.2, weights=masked(WEIGHTS, junk)).x, wanted(WEIGHTS))
        < 1e-9
    )
    for batch in ([b, B.numpy()], np.ma.stack([b, B.numpy()])):
        x = rk.solve(A, batch, lam=0.2).x
        assert distance(x, torch.stack([wanted(1.0), tikhonov(A, B, 0.2)])) < 1e-9


def test_a_mask_that_hides_nothing_changes_nothing():
    assert torch.equal(rk.solve(A, np.ma.masked_invalid(B.numpy())).x, rk.solve(A, B).x)


@pytest.mark.parametrize(
    "call",
    [
        lambda m: rk.solve(m, torch.ones(5)),
        lambda m: rk.solve(torch.eye(6), torch.ones(6), prior=m),
        lambda m: rk.solve(torch.eye(6), torch.ones(6), penalty=m),
        lambda m: rk.Blur(m, (9, 9)),
        lambda m: rk.Blur(torch.ones(1, 1), (5, 6))(m),
        lambda m: rk.estimate_psf(m),
    ],
)
def test_any_other_masked_input_is_refused(call):
    with pytest.raises(ValueError, match="5 masked value"):
        call(masked(1.0, 0).reshape(5, 6))
