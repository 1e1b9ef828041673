"""The control step of Schmelcher and Diakonos (1998): g(x) = x + μ M (f_p(x) - x), with M a signed permutation."""

from stallwart.engine.matrices import fitted_matrices, read_matrices
from stallwart.engine.tracing.law import ControlLaw
from stallwart.engine.tracing.run import FullRun
from stallwart.engine.tracing.settings import Setting
from stallwart.engine.tracing.values import Value

MATRIX = Setting("matrix", read_matrices, "matrix M", example='"all"', shared=True, fitted=fitted_matrices)


def step(run: FullRun, matrix: Value) -> Value:
    return run.x + run.mu * run.permuted(run.r, matrix)


LAW = ControlLaw("schmelcher-diakonos", step, (MATRIX,), other_names=("sd",))
