"""What a fixed-step solve is to do, in values that a graph can hold."""

from typing import Any, NamedTuple

from torch import Tensor

from ...core.specs import rebuilt
from ...core.tensors import Shape
from ...krylov.methods.base import Method
from ...krylov.methods.lsmr import LSMR, DampedLSMR
from ...krylov.methods.lsqr import LSQR
from ...operators.base import LinearOperator
from ...operators.products import Products, products_of


class Steps(NamedTuple):
    number: int
    # Of the projected problem: "lsqr", "lsmr" or "damped lsmr".
    form: str
    exact: bool
    is_implicit: bool
    # Preconditioned steps find y, and x = Aᴴy.
    on_data: bool
    # The operator is [A; λL], and the solve's own λ is 0. Older exported programs lack this.
    is_stacked: bool = False

    @property
    def method(self) -> Method:
        return LSQR() if self.form == "lsqr" else LSMR() if self.form == "lsmr" else DampedLSMR()

    @property
    def converged(self) -> Method:
        """The method whose objective these steps minimize in the limit."""
        return LSMR() if self.form == "lsmr" else LSQR()


class Parts(NamedTuple):
    operator: LinearOperator
    A: Products
    # None, or the data side's and the image side's.
    sketches: tuple[Any, ...]


class Job(NamedTuple):
    """For built-in modules: ``specs`` has the operator's, and then any sketches'."""

    steps: Steps
    specs: tuple[Any, ...]
    batch: Shape

    def parts(self, like: Tensor, tensors: Any) -> Parts:
        remaining = iter(tensors)
        operator, *sketches = (rebuilt(spec, remaining) for spec in self.specs)
        return Parts(operator, products_of(operator, self.batch, like.dtype), tuple(sketches))
