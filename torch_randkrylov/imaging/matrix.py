"""The task of a matrix that comes in a file."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np
import scipy.sparse
import torch

from ..operators.adapters import as_operator
from ..operators.base import LinearOperator
from .files.arrays import Wanted, read_array
from .files.checks import FileError, for_work_of
from .files.images import read_values
from .files.output import require_format_fits
from .files.picture import Picture
from .files.sources import Source
from .problem import InverseProblem
from .result import TaskResult
from .settings import PhotonSettings
from .task import IMAGES_PER_SOLVE, Task


@dataclass(kw_only=True)
class MatrixSettings(PhotonSettings):
    is_ill_posed = False

    matrix: Path
    shape: tuple[int, ...] | None = None
    order: str | None = None
    matrix_var: str | None = None


class MatrixTask(Task[MatrixSettings]):
    settings_type, default_suffix, reads_preconditioner = MatrixSettings, ".npy", True

    def check(self) -> None:
        path = self.settings.matrix
        self.also_read.append(path)
        if (
            self.settings.photons
            and self.settings.lam != "auto"
            and len(self.settings.shape or ()) > 1
        ):
            self.settings.penalty = self.settings.penalty or "gradient"
        if not self.inputs and path.suffix.lower() not in (".mat", ".npz", ".pt", ".pth"):
            raise ValueError(f"{path} holds only a matrix; name a DATA file after it")
        self.inputs = self.inputs or [path]
        order = self.settings.order or ("column" if path.suffix.lower() == ".mat" else "row")
        self.order: Literal["C", "F"] = "F" if order == "column" else "C"

    def load(self) -> None:
        settings = self.settings
        # Its entries take no vectors of their own.
        with for_work_of():
            wanted = Wanted(settings.matrix_var, "A", "`matrix_var`", settings.decimal)
            self.matrix = read_array(settings.matrix, wanted)
        if self.matrix.ndim != 2:
            raise FileError(
                f"{settings.matrix}: has shape {self.matrix.shape}, which is not a matrix"
            )
        self.rows, columns = self.matrix.shape
        self.shape = tuple(settings.shape or (columns,))
        if len(self.shape) > 3 or math.prod(self.shape) != columns:
            raise ValueError(
                f"`shape={self.shape}` must be H W or D H W, with as many "
                f"pixels as the matrix has columns: {columns}"
            )
        if settings.precision is None and self.matrix.dtype not in (np.float32, np.complex64):
            self.dtype = torch.float64
        # Its share of them, under torchrun.
        values = IMAGES_PER_SOLVE * max(self.matrix.shape) // self.ranks.count
        self.require_room(
            values, f"{settings.matrix}: a {self.rows} × {columns} matrix", "check its size"
        )
        self.options: dict[str, Any] = {}
        if isinstance(path := settings.precondition, Path):
            with for_work_of():
                matrix = read_array(path, Wanted(None, "M", "a file of its own", settings.decimal))
            if matrix.shape != (columns, columns):
                raise FileError(
                    f"{path}: has shape {matrix.shape}, but a preconditioner maps images to "
                    f"images, so it must be {columns} × {columns}"
                )
            operator = self._as_operator(matrix, slice(None), is_square=True)
            self.options["precondition"] = operator.to(self.ranks.device)

    def _as_operator(self, matrix: Any, own: slice, is_square: bool = False) -> LinearOperator:
        """Images stay transposed in column order, which no penalty minds."""
        shape = self.shape[::-1] if self.order == "F" else self.shape
        shapes = {"in_shape": shape, "out_shape": shape if is_square else None}
        if not scipy.sparse.issparse(matrix):
            return as_operator(self.tensor(matrix[own]), **shapes)
        rows = matrix.tocsr()[own]
        rows.data = self.tensor(rows.data).cpu().numpy()
        return as_operator(rows, **shapes)

    def _operator(self) -> LinearOperator:
        """This rank's rows."""
        matrix, self.matrix = self.matrix, None
        return self._as_operator(matrix, self.ranks.own(self.rows))

    def pose(self, source: Source, output: Path | None, result: TaskResult) -> InverseProblem:
        require_format_fits(output, self.shape)
        data = read_values(source, self.wanted(self.rows))
        if data.size != self.rows:
            transposed = "; is the matrix transposed?" * (data.size == math.prod(self.shape))
            raise FileError(
                f"{source}: has {data.size} values (shape {data.shape}), but the matrix has "
                f"{self.rows} rows{transposed}"
            )
        weights = self.weights(data.shape)
        flat_weights = None if weights is None else weights.ravel(self.order)
        b, options = self.own_data(data.ravel(self.order), flat_weights)

        def upright(x: np.ndarray) -> Picture:
            return Picture(x.T if self.order == "F" else x, "ZYX"[-x.ndim :] * (x.ndim > 1))

        return InverseProblem(
            self.built("matrix", self._operator), b, data.squeeze(), upright, options | self.options
        )
