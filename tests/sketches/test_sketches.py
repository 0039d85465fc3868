import functools

import numpy as np
import pytest
import scipy.linalg
import torch

import torch_randkrylov as rk
from tests.support import distance, randn, sketch_matrix
from torch_randkrylov.operators.sketches.selection import resolve_size
from torch_randkrylov.operators.sketches.srht import FoldedSRHT

KINDS = [
    rk.SRHT,
    functools.partial(rk.SRHT, transform="hadamard"),
    rk.GaussianSketch,
    rk.SparseSignSketch,
    FoldedSRHT,
]


@pytest.mark.parametrize("subspace", ["random", "smooth", "complex"])
@pytest.mark.parametrize("kind", KINDS)
def test_a_subspace_is_embedded(kind, subspace):
    n = 40009 if kind is FoldedSRHT else 3001
    columns = randn(n, 10, dtype=torch.complex128 if subspace == "complex" else torch.float64)
    if subspace == "smooth":
        columns = torch.cos(torch.linspace(0, torch.pi, n)[:, None] * torch.arange(10)).double()
    singular = torch.linalg.svdvals(kind(n, 1000, seed=3)(torch.linalg.qr(columns).Q.T))
    assert singular.min() > 0.8 and singular.max() < 1.2


@pytest.mark.parametrize("n", [1, 2, 7, 16, 45])
def test_transforms_equal_their_matrices(n):
    hartley, hadamard = rk.SRHT(n, n), rk.SRHT(n, (n + 1) // 2, "hadamard")
    angles = 2 * np.pi * np.outer(np.arange(n), np.arange(n)) / n
    wanted = (np.cos(angles) + np.sin(angles)) * hartley.signs.numpy() / np.sqrt(n)
    assert distance(sketch_matrix(hartley), wanted) < 1e-13
    rows = scipy.linalg.hadamard(hadamard.length)[hadamard.kept.numpy(), :n]
    assert (
        distance(sketch_matrix(hadamard), rows * hadamard.signs.numpy() / np.sqrt(hadamard.size))
        < 1e-13
    )


@pytest.mark.parametrize("kind", KINDS[:4])
def test_the_seed_alone_decides(kind):
    v, state = randn(100), torch.get_rng_state()
    assert torch.equal(kind(100, 20, seed=1)(v), kind(100, 20, seed=1)(v))
    assert not torch.equal(kind(100, 20, seed=1)(v), kind(100, 20, seed=2)(v))
    assert torch.equal(state, torch.get_rng_state())


def test_sizes_are_the_papers():
    cases = [(512**2, 50), (256**2, 100), (131072, 100), (131072 + 256**2, 100)]
    for rule in ("heuristic", None):
        assert [resolve_size(rule, *case) for case in cases] == [319, 482, 512, 530]
    assert resolve_size(0.05, 512**2, 50) == 13108
    # 9.6 · (√11 + √(8 ln 120000))² · ln 66
    assert resolve_size("theory", 10**4, 10) == 6787


def test_a_sketch_cannot_be_longer_than_its_vector():
    with pytest.raises(ValueError, match="exceeds"):
        rk.SRHT(10, 50)
