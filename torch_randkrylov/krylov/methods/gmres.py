"""GMRES: z = argmin ‖H z − β e₁‖² + λ²‖z‖², which is LSQR's condition in Arnoldi's space."""

from ..arnoldi import Arnoldi
from .lsqr import LSQR


class GMRES(LSQR):
    recurrence = Arnoldi
    bounds_its_error = damps_by_stacking = False
