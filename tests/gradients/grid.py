"""A seeded grid of solves whose gradients are held to dense algebra in double precision.

The tests run a sample of it. ``python -m tests.gradients.grid [MATRIX ...]`` runs it all.
"""

import collections
import functools
import itertools
import math
import sys
import warnings
from typing import NamedTuple

import torch

import torch_randkrylov as rk
from tests.formulas import FORMULAS
from tests.support import dense, distance, ill_posed, iterate, randn, tikhonov

# Within the first of the minimizer a solve has converged, and beyond the second it is short.
# Between them the gradient may be the iterate's or the minimizer's.
CONVERGED, SHORT = 1e-5, 1e-3


def _symmetric():
    A = ill_posed(40, 40, 1)[0]
    return A @ A.T


def _unit(operator):
    return (A := dense(operator)) / torch.linalg.matrix_norm(A, 2)


MATRICES = {
    "well conditioned": lambda: ill_posed(48, 48, 0.3)[0],
    "badly conditioned": lambda: ill_posed(48, 48, 6)[0],
    "wide": lambda: ill_posed(30, 80, 0.3)[0],
    "tall": lambda: ill_posed(90, 40, 1.5)[0],
    "rank-deficient": lambda: ill_posed(60, 25, 0.5)[0] @ ill_posed(25, 50, 0.5, seed=7)[0],
    "complex": lambda: ill_posed(50, 40, 2, dtype=torch.complex128)[0],
    "symmetric": _symmetric,
    # These have repeated singular values, whose second copies only rounding brings in.
    "blur": lambda: _unit(rk.Blur(rk.gaussian_psf(0.4).double(), (13, 13), "valid")),
    "tomography": lambda: _unit(rk.Projector.parallel_beam(12, range(0, 180, 18), 17)),
}
# These are built-in operators, and the gradient goes to the tensor that each is made from.
OPERATORS = ["mri", "one coil", "nufft", "downsample", "circular downsample", "mask"]
METHODS = ["lsqr", "lsmr", "cgls", "gmres", "rlsqr", "rlsmr", "rcgls", "rgmres", "damped lsmr"]
FIXED_METHODS = ["lsqr", "lsmr", "rlsqr", "rlsmr", "damped lsmr"]


class Case(NamedTuple):
    matrix: str
    method: str
    backward: str
    is_fixed: bool
    # A share of the steps that convergence takes; 0 stands for 3 steps.
    share: float
    dtype: torch.dtype
    lam: float


@functools.cache
def problem(matrix):
    A = FORMULAS[matrix].matrix() if matrix in OPERATORS else MATRICES[matrix]()
    x, prior, upstream = (randn(A.shape[1], seed=seed, dtype=A.dtype) for seed in (1, 2, 3))
    b = A @ (1 + x) + 0.01 * randn(len(A), seed=4, dtype=A.dtype)
    return A, b, prior / 4, upstream


def source_of(matrix):
    """The tensor that the operator is made from."""
    return FORMULAS[matrix].source if matrix in OPERATORS else problem(matrix)[0]


def minimizer(A, b, lam, method):
    return tikhonov(A.mH @ A, A.mH @ b, lam) if method == "lsmr" else tikhonov(A, b, lam)


def dense_answer(case, steps=None, jitter=0.0):
    """The image and its four gradients: the minimizer's, or those of the iterate at ``steps``."""
    _, b, prior, upstream = problem(case.matrix)
    tensors = source_of(case.matrix), b, prior, torch.tensor(case.lam, dtype=torch.float64)
    A, b, prior, lam = inputs = [t.clone().requires_grad_() for t in tensors]
    A = FORMULAS[case.matrix].matrix(A) if case.matrix in OPERATORS else A
    method, A = case.method.removeprefix("r"), A * (1 + jitter * randn(*A.shape, seed=5))
    if steps is None:
        x = minimizer(A, b - A @ prior, lam, method)
    else:
        x = iterate(A, b - A @ prior, lam, steps, method.split()[-1], damped="damped" in method)
    return x.detach(), torch.autograd.grad(prior + x, inputs, upstream)


def options_of(case):
    return {"method": case.method.split()[-1], "damped": "damped" in case.method}


@functools.cache
def steps_to_converge(case):
    A, b, prior, _ = problem(case.matrix)
    wanted = dense_answer(case)[0]
    for steps in range(3, min(A.shape)):
        x = rk.solve(A, b - A @ prior, lam=case.lam, max_iter=steps, tol=0, **options_of(case)).x
        if distance(x, wanted) < CONVERGED / 10:
            return steps
    return min(A.shape)


def cases():
    for case in itertools.starmap(
        Case,
        itertools.product(
            [*MATRICES, *OPERATORS],
            [*METHODS, "preconditioned lsqr"],
            ["unrolled", "implicit"],
            [False, True],
            [0, 0.3, 0.6, 1, 1.5, 3, 10],
            [torch.float32, torch.float64],
            [0.3, 0.02],
        ),
    ):
        is_square = len(set(problem(case.matrix)[0].shape)) == 1
        if "preconditioned" in case.method:
            yield from [case] * (case.matrix in OPERATORS[1:] and case.backward == "implicit")
        elif (is_square or "gmres" not in case.method) and (
            case.method in FIXED_METHODS or not case.is_fixed
        ):
            yield case


class Outcome(NamedTuple):
    has_converged: bool
    gradient_error: float
    has_warned: bool
    # Has it gradients that rounding errors in the matrix move by over 1% in the reference itself?
    is_ill_posed: bool = False

    @property
    def fault(self):
        if not (self.gradient_error < 0.01 or self.has_warned):
            return "wrong without a warning"
        return "warns, but has converged" if self.has_warned and self.has_converged else ""


def outcome_of(case):
    needed = steps_to_converge(case._replace(backward="", is_fixed=False, share=0, dtype=None))
    steps, (A, b, prior, upstream) = max(3, round(case.share * needed)), problem(case.matrix)
    dtype = case.dtype.to_complex() if A.is_complex() else case.dtype
    lam = torch.tensor(case.lam, dtype=case.dtype)
    source, shape = source_of(case.matrix), A.shape
    source = source.to(dtype if source.is_complex() else case.dtype)
    A, b, prior, lam = inputs = [
        t.clone().requires_grad_() for t in (source, b.to(dtype), prior.to(dtype), lam)
    ]
    if case.matrix in OPERATORS:
        A = FORMULAS[case.matrix].operator(A)
        b, prior = b.view(A.out_shape), prior.view(A.in_shape)
    options = options_of(case) | ({"fixed_steps": True} if case.is_fixed else {"tol": 0})
    options |= {"precondition": True} if "preconditioned" in case.method else {}
    layer = rk.Reconstruction(None, max_iter=steps, backward=case.backward, **options)

    def loss(x):
        return torch.vdot(upstream.to(dtype), x.flatten()).real

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        x = layer(b, prior, lam=lam, operator=A)
        found = torch.autograd.grad(loss(x), inputs)
        if case.is_fixed:
            layer.check_gradient(b, prior, lam=lam, operator=A, loss=loss)
    assert x.isfinite().all(), case
    wanted, *references = dense_answer(case)
    image_error = distance(x - prior, wanted)
    if case.backward == "unrolled" and image_error > CONVERGED and steps < min(shape):
        references = [dense_answer(case, steps)[1], *references[: image_error < SHORT]]
    errors = [max(map(distance, found, each)) for each in references]
    has_warned = any(each.category is rk.AccuracyWarning for each in caught)
    # The fixed steps of an implicit gradient have a second solve to finish, which may take more.
    is_cut_short = case.is_fixed and case.backward == "implicit" and case.share < 3
    error = min(errors, key=lambda error: (math.isnan(error), error))
    if error >= 0.01 and not has_warned and case.backward == "unrolled" and image_error > SHORT:
        jittered = dense_answer(case, steps, 10 * torch.finfo(case.dtype).eps)[1]
        triples = zip(found, references[0], jittered, strict=True)
        errors = [
            distance(ours, one) for ours, one, other in triples if distance(other, one) < 0.01
        ]
        return Outcome(False, max(errors, default=0), False, len(errors) < len(found))
    return Outcome(image_error < CONVERGED and not is_cut_short, error, has_warned)


def main():
    counts = collections.Counter()
    for case in (each for each in cases() if each.matrix in sys.argv[1:] or not sys.argv[1:]):
        outcome = outcome_of(case)
        kind = "ill-posed" if outcome.is_ill_posed else "within 1%"
        counts[outcome.fault or ("warned" if outcome.has_warned else kind)] += 1
        if outcome.fault:
            print(outcome.fault, case, outcome, flush=True)
    print(dict(counts))
    return bool(set(counts) - {"warned", "within 1%", "ill-posed"})


if __name__ == "__main__":
    sys.exit(main())
