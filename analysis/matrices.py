"""Which orbits Schmelcher and Diakonos's matrices stabilize, and at which of their points."""

import numpy as np
import xarray as xr

from stallwart.analysis.cell import only, system_of
from stallwart.analysis.orbits import require_points
from stallwart.engine.matrices import every_matrix
from stallwart.engine.settings import signed_places
from stallwart.engine.theory.law_stability import matrix_optimum


def jacobians(orbits: xr.Dataset) -> xr.DataArray:
    """The Jacobian of f_p at each point of one period's orbits, by `orbit`, `step`, `row` and `column`."""
    from stallwart.engine.systems import stepping as system

    require_points(orbits)
    orbits = only(orbits)
    (map, parameters), period = system_of(orbits), int(orbits["period"])
    present = orbits["points"].sel(orbit=orbits["orbit_id"].notnull())
    points = present.isel(step=slice(period), coordinate=slice(map.dimension))
    values = system.jacobians(map, parameters, points.to_numpy().reshape(-1, map.dimension), period)
    coords = {"orbit": points["orbit"], "step": points["step"]}
    shaped = values.reshape(*points.shape, map.dimension)
    return xr.DataArray(
        shaped, coords, ("orbit", "step", "row", "column"), attrs={"long_name": "Jacobian of f_p"}
    )


def matrix_optima(orbits: xr.Dataset) -> xr.Dataset:
    """For each of one period's orbits, the least `radius` without stalling, over all matrices, points and μ.

    With it come that `matrix`, `step` and `mu`, and the number of `points` that some matrix stabilizes.
    Where none does, the radius is 1 and the rest is missing.
    """
    values = jacobians(orbits)
    count, period, size, _ = values.shape
    # -M with μ is M with -μ.
    labels = [label for label in every_matrix(size) if signed_places(label)[0] > 0]
    radius, mu = np.ones((2, count, period, len(labels)))
    for k, label in enumerate(labels):
        radius[..., k], _, mu[..., k] = matrix_optimum(values.to_numpy(), label)
    step, which = np.divmod(radius.reshape(count, period * len(labels)).argmin(axis=1), len(labels))
    best = np.arange(count), step, which
    found = {
        "radius": (radius[best], "least ϱ over the matrices"),
        "matrix": (np.where(radius[best] < 1, np.array(labels)[which], ""), "best matrix M"),
        "step": (np.where(radius[best] < 1, step, np.nan), "best step along the orbit"),
        "mu": (mu[best], "best μ"),
        "points": ((radius < 1).any(axis=2).sum(axis=1), "points that some matrix stabilizes"),
    }
    variables = {name: ("orbit", column, {"long_name": label}) for name, (column, label) in found.items()}
    return xr.Dataset(variables, {"orbit": values["orbit"].to_numpy()})
