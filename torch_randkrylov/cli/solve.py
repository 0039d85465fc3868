"""randkrylov solve."""

import math
from pathlib import Path
from typing import Any, Literal

import numpy as np
import scipy.sparse
import torch

from ..imaging.files.arrays import Wanted, read_array
from ..imaging.files.checks import FileError, for_work_of
from ..imaging.files.images import read_values
from ..imaging.files.output import require_format_fits
from ..imaging.files.picture import Picture
from ..operators.adapters import as_operator
from ..operators.base import LinearOperator
from . import command
from .choices import counts_photons


class Command(command.Command):
    default_suffix = ".npy"
    reads_preconditioner = True

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        path = self.args.matrix
        self.also_read.append(path)
        if counts_photons(self.args) and len(self.args.shape or ()) > 1:
            self.args.penalty = self.args.penalty or "gradient"
        if not self.inputs and path.suffix.lower() not in (".mat", ".npz", ".pt", ".pth"):
            raise ValueError(f"{path} holds only a matrix; name a DATA file after it")
        self.inputs = self.inputs or [path]
        order = self.args.order or ("column" if path.suffix.lower() == ".mat" else "row")
        self.order: Literal["C", "F"] = "F" if order == "column" else "C"

    def load(self) -> None:
        args = self.args
        # Its entries take no vectors of their own.
        with for_work_of():
            wanted = Wanted(args.matrix_var, "A", "--matrix-var", args.decimal)
            self.matrix = read_array(args.matrix, wanted)
        if self.matrix.ndim != 2:
            raise FileError(f"{args.matrix}: has shape {self.matrix.shape}, which is not a matrix")
        self.rows, columns = self.matrix.shape
        self.shape = tuple(args.shape or (columns,))
        if len(self.shape) > 3 or math.prod(self.shape) != columns:
            raise ValueError(
                f"--shape {' '.join(map(str, self.shape))} must be H W or D H W, with as many "
                f"pixels as the matrix has columns: {columns}"
            )
        if args.precision is None and self.matrix.dtype not in (np.float32, np.complex64):
            self.dtype = torch.float64
        # Its share of them, under torchrun.
        values = command.IMAGES_PER_SOLVE * max(self.matrix.shape) // self.ranks.count
        self.require_room(
            values, f"{args.matrix}: a {self.rows} × {columns} matrix", "check its size"
        )
        self.options: dict[str, Any] = {}
        if isinstance(path := args.precondition, Path):
            with for_work_of():
                matrix = read_array(path, Wanted(None, "M", "a file of its own", args.decimal))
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

    def task(self, source: Path, output: Path) -> command.Task:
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
            return command.bare_picture(x.T if self.order == "F" else x)

        return command.Task(
            self.built("matrix", self._operator), b, data.squeeze(), upright, options | self.options
        )
