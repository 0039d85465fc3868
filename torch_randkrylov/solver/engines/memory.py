"""How much memory an engine takes."""

import math
from typing import NamedTuple

from torch import Tensor

from ...krylov.process import ProcessSettings
from ...objective.problem import Problem
from ...objective.rules.base import Chooser
from ...operators.products import Products

# Vectors beside the bases: the data, the result and the scratch of one product.
_WORKSPACE = 6
# A restart keeps four vectors, and must leave room for new ones.
SMALLEST_WINDOW = 6
# Measured: the majorizing engine peaks at this many triples (x, A x, L x), with λ given or chosen.
_TRIPLES, _TRIPLES_WITH_RULE = 6, 8
# Measured: a preconditioned solve peaks at this many images, by one filter or in steps. They are
# scratch, which a cap does not count; but one under the last number asks for the leaner restarts.
_FILTER_IMAGES, _STEPS_IMAGES, _LEAST_CAP = 13, 22, 8
# With a given λ, restarts cost little from this window on. It grows slowly with the steps, so that
# the host's work between restarts stays small in very long solves.
_STREAMING_WINDOW = 12


def streaming_window(steps: int) -> int:
    return max(_STREAMING_WINDOW, steps // _STREAMING_WINDOW)


class Footprint(NamedTuple):
    """The bytes of one vector for the whole batch, on the rank that has the most."""

    image: int
    data: int
    # Of a stacked operator's data, the part that a window holds beside each image.
    head: int

    @classmethod
    def of(cls, products: Products, b: Tensor, head_length: int) -> "Footprint":
        lengths = products.domain.longest_part, products.codomain.longest_part, head_length
        return cls(*(len(b) * b.element_size() * length for length in lengths))

    @property
    def workspace(self) -> int:
        return _WORKSPACE * max(self.image, self.data)

    @property
    def smallest_cap(self) -> int:
        return SMALLEST_WINDOW * self.image + self.data

    def bases(self, process: ProcessSettings, chooser: Chooser, batch: int) -> int:
        """If all steps are taken."""
        count = process.max_steps + 1
        if not process.policy.stores_bases:
            count = streaming_window(process.max_steps) if chooser.is_fixed else count
            return count * (self.image + self.head) + self.data
        size = count * (self.image + self.data * (not process.recurrence.has_one_basis))
        return size + size * chooser.probe_rows // batch

    def window(self, cap: float) -> int:
        return max(SMALLEST_WINDOW, int((cap - self.data) // (self.image + self.head)))


def irls_size(A: Products, L: Products, b: Tensor, lam_is_fixed: bool) -> int:
    length = A.domain.length + A.codomain.length + L.codomain.length
    return (_TRIPLES if lam_is_fixed else _TRIPLES_WITH_RULE) * len(b) * length * b.element_size()


def image_size(problem: Problem) -> int:
    length = max(math.prod(problem.layout.in_shape), problem.b.shape[1])
    return len(problem.b) * length * problem.b.element_size()


def preconditioned_size(problem: Problem, is_exact: bool) -> int:
    return (_FILTER_IMAGES if is_exact else _STEPS_IMAGES) * image_size(problem)


def least_cap(problem: Problem) -> int:
    return _LEAST_CAP * image_size(problem)
