"""The layers of the package, and how little it takes to extend it."""

import ast
import collections
import dataclasses
import graphlib
import inspect
import subprocess
import sys

import numpy as np
import pytest
import torch

import torch_randkrylov as rk
from tests.support import ROOT, distance, ill_posed, iterate, krylov_basis, tikhonov
from torch_randkrylov.cli.main import main
from torch_randkrylov.krylov.methods import METHODS
from torch_randkrylov.krylov.methods.lsqr import LSQR
from torch_randkrylov.krylov.methods.projected import Projected
from torch_randkrylov.krylov.orthogonalize import POLICIES
from torch_randkrylov.krylov.orthogonalize.base import Orthogonalizer
from torch_randkrylov.objective.penalties import PENALTIES
from torch_randkrylov.objective.penalties.base import Penalty
from torch_randkrylov.objective.rules import RULES
from torch_randkrylov.objective.rules.base import Chooser, Rule
from torch_randkrylov.operators.algebra import Identity
from torch_randkrylov.solver.options import Options

PACKAGE = "torch_randkrylov"
# From the bottom up. A part imports only itself and what comes before it.
LAYERS = """core operators operators.sketches operators.spectra krylov krylov.methods objective
    objective.preconditioners objective.rules solver.engines solver.gradients solver.fixed_steps
    solver tensorboard nn deepinv distributed imaging.corrections imaging.blind imaging.files
    imaging imaging.deblurring imaging.tomo tomo cli migrations __main__ __init__
""".split()  # noqa: SIM905


def sources_in(folder):
    paths = (ROOT / folder).rglob("*.py")
    return {
        ".".join(p.relative_to(ROOT).with_suffix("").parts): p.read_text("utf-8") for p in paths
    }


def imports_of(name, source):
    """Each dotted name that any import statement brings in, however deeply it is nested."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            parents = name.split(".")[: -node.level] if node.level else []
            base = ".".join([*parents, *filter(None, [node.module])])
            yield from (f"{base}.{alias.name}" for alias in node.names)


def layer_of(module):
    _, *path = module.split(".")
    return LAYERS.index(part if (part := ".".join(path[:2])) in LAYERS else path[0])


def faults_in(sources):
    def module_of(dotted):
        parent = dotted.rpartition(".")[0]
        options = dotted, f"{dotted}.__init__", parent, f"{parent}.__init__"
        return next((option for option in options if option in sources), None)

    # The package's own __init__ is the index of all layers; of its names they get the version.
    graph = {
        name: {module_of(each) for each in imports_of(name, source) if "__version__" not in each}
        - {None}
        for name, source in sources.items()
    }
    for name, others in graph.items():
        for other in others:
            if layer_of(other) > layer_of(name):
                yield f"{name} imports upward from {other}"
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        yield f"cycle: {error.args[1]}"


def test_imports_run_downward_and_never_in_a_circle():
    assert list(faults_in(sources_in(PACKAGE))) == []


@pytest.mark.parametrize(
    "module, statement, fault",
    [
        ("operators.base", "from .algebra import Stacked", "cycle"),
        ("cli.messages", "from . import runner", "cycle"),
        ("solver.gradients.attach", "from ..result import Result", "upward"),
        ("krylov.basis", f"import {PACKAGE}.imaging.files.units", "upward"),
        ("core.memory", "from .. import solve", "upward"),
    ],
)
def test_a_wrong_import_is_found_inside_a_function(module, statement, fault):
    sources = sources_in(PACKAGE)
    sources[f"{PACKAGE}.{module}"] += f"\ndef late():\n    {statement}\n"
    assert any(fault in each for each in faults_in(sources))


def test_there_are_few_packages_and_no_two_classes_share_a_name():
    sources = sources_in(PACKAGE)
    assert len({name.split(".")[1] for name in sources if name.count(".") > 1}) <= 9
    nodes = (node for source in sources.values() for node in ast.walk(ast.parse(source)))
    names = collections.Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_examples_import_only_public_names():
    public = {*rk.__all__, *rk.distributed.__all__, "KrylovFidelity", "KrylovReconstructor"}
    for name, source in sources_in("examples").items():
        for dotted in imports_of(name, source):
            top, *path = dotted.split(".")
            assert top != PACKAGE or set(path) <= {"deepinv", "distributed", *public}, dotted


def test_the_commands_help_does_not_wait_for_torch():
    code = (
        f"import sys, {PACKAGE}.cli.main as m; m.build_parser(); sys.exit('torch' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_the_options_have_the_defaults_of_solve():
    parameters = inspect.signature(rk.solve).parameters
    assert all(f.default == parameters[f.name].default for f in dataclasses.fields(Options))


class TenthOfTheNorm(Rule, Chooser):
    def chooser(self, context):
        return self

    def choose(self, projected, samples):
        return projected.lam_scale / 10


def test_a_new_rule_is_one_class_and_one_line(monkeypatch, tmp_path):
    monkeypatch.setitem(RULES.entries, "tenth", TenthOfTheNorm)
    A, b, _ = ill_posed(60, 40)
    b.requires_grad_()
    result = rk.solve(A, b, lam="tenth", tol=1e-10)
    assert result.lam.item() == pytest.approx(0.1) and result.history.lam[0] < result.lam
    wanted = tikhonov(A, b, 0.1)
    assert distance(result.x, wanted) < 1e-8
    gradients = (torch.autograd.grad(x.sum(), b)[0] for x in (result.x, wanted))
    assert distance(*gradients) < 1e-4
    assert distance(rk.Reconstruction(A, "rlsqr", "tenth", max_iter=40, tol=0)(b), wanted) < 1e-6

    monkeypatch.chdir(tmp_path)
    np.save("A.npy", A), np.save("b.npy", b.detach())
    assert main("solve A.npy b.npy --lam tenth --tol 1e-10 -o x.npy".split()) == 0  # noqa: SIM905
    assert distance(np.load("x.npy"), wanted) < 1e-8


def test_a_new_method_is_one_class_and_one_line(monkeypatch):
    class Square(Projected):
        def weighed(self, columns):
            return columns[:, :-1]

    class Craig(LSQR):
        projected, bounds_its_error = Square, False

    monkeypatch.setitem(METHODS.entries, "craig", Craig)
    A, _, truth = ill_posed(40, 40, decay=1)
    # Craig's method has the least error in the Krylov space.
    V = krylov_basis(A, A @ truth, 7, "lsqr")
    for name in ("craig", "rcraig"):
        assert distance(rk.solve(A, A @ truth, name, 0, 7, 0).x, V @ (V.T @ truth)) < 1e-10


def test_a_new_penalty_is_one_class_and_one_line(monkeypatch):
    class ThreeHalves(Penalty):
        p = 1.5

    monkeypatch.setitem(PENALTIES.entries, "l1.5", lambda A: ThreeHalves(Identity(A.in_shape)))
    b = torch.tensor([1.0, -2.0, 3.0], dtype=torch.float64)
    x = rk.solve(torch.eye(3), b, lam=1.0, penalty="l1.5", tol=0, max_iter=300).x
    assert distance(x + 0.75 * x.sign() * x.abs().sqrt(), b) < 1e-5


def test_a_new_orthogonalizer_is_one_class_and_one_line(monkeypatch):
    class Modified(Orthogonalizer):
        name = "modified"

        def project(self, side, product, along_last):
            vector = side.next_vector(product)
            weights = vector.new_zeros(len(vector), side.count)
            for j in range(side.count):
                weights[:, j] = torch.linalg.vecdot(side.basis[j], vector)
                vector -= weights[:, j, None] * side.basis[j]
            return vector, weights

    monkeypatch.setitem(POLICIES.entries, "modified", Modified)
    A, b, _ = ill_posed(60, 60, decay=4)
    for method in ("lsqr", "gmres"):
        result = rk.solve(A, b, method, 0.01, 20, 0, orthogonalize="modified")
        assert distance(result.x, iterate(A, b, 0.01, 20, method)) < 1e-9
        assert result.plan.stages == (("modified", 20, 0),)
