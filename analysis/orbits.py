"""Statistics over the orbits of each period, from the dataset of an orbit sweep."""

from typing import Any

import numpy as np
import xarray as xr

from stallwart._base.errors import InputError, located
from stallwart._base.inputs import as_number
from stallwart.engine.methods.stalling import one_stalling
from stallwart.engine.theory import stability

STATISTICS = tuple(
    name for law in "gh" for name in (f"nu_{law}", *(f"rho_{law}_{x}" for x in ("best", "mean", "worst")))
)
_METHODS = {"g": "PFC", "h": "SPFC"}


def multipliers(orbits: xr.Dataset) -> xr.DataArray:
    """The multipliers as complex numbers, with `rank` last, ready for the functions in `stability`."""
    require_orbits(orbits)
    values = orbits["multiplier_re"] + 1j * orbits["multiplier_im"]
    return values.transpose(..., "rank").rename("multiplier").assign_attrs(long_name="multiplier λ")


def orbit_statistics(orbits: xr.Dataset, *, on_attractor: bool = False) -> xr.Dataset:
    """ρ and ν for PFC (g) and SPFC (h), over all orbits or only those on the attractor.

    `nu_*` is the share of orbits whose radius is below 1. `rho_*_best`, `_mean` and `_worst` are one minus
    the least, mean and greatest of those radii. Where there is no such orbit, the value is missing.
    """
    counted = _counted(orbits, on_attractor)
    count = counted.sum("orbit")
    found = {"orbits": count.where(orbits["orbits"].notnull()) if orbits["orbits"].isnull().any() else count}
    names = {"orbits": "orbits of the period"}
    for law, method in _METHODS.items():
        radius = orbits[f"{method.lower()}_radius"]
        speed = (1 - radius).where(counted & (radius < 1))
        stabilizable = speed.count("orbit")
        found[f"nu_{law}"] = stabilizable / count.where(count > 0)
        found[f"rho_{law}_best"] = speed.fillna(0).max("orbit").where(stabilizable > 0)
        found[f"rho_{law}_mean"] = speed.sum("orbit") / stabilizable.where(stabilizable > 0)
        found[f"rho_{law}_worst"] = speed.fillna(1).min("orbit").where(stabilizable > 0)
        names[f"nu_{law}"] = f"share of orbits that {method} stabilizes, ν"
        names |= {
            f"rho_{law}_{x}": f"{x} convergence speed of {method}, ρ" for x in ("best", "mean", "worst")
        }
    labelled = {
        name: values.drop_attrs(deep=False).assign_attrs(long_name=names[name])
        for name, values in found.items()
    }
    return xr.Dataset({**labelled, "saturated": orbits["saturated"]}, attrs=orbits.attrs)


def exponential_fit(values: xr.DataArray) -> xr.Dataset:
    """`a` and `b` of a exp(-b p), by least squares on the logarithm of the positive values along `period`."""
    if "period" not in values.dims:
        raise InputError("the values have no dimension `period` to fit along; select a list of periods")
    logarithm: Any = np.log(values.where(values > 0))
    period = values["period"].where(logarithm.notnull())
    spread = period - period.mean("period")
    squares = (spread**2).sum("period")
    slope = (spread * logarithm).sum("period") / squares.where(squares > 0)
    fit = xr.Dataset({"a": np.exp(logarithm.mean("period") - slope * period.mean("period")), "b": -slope})
    fit["a"].attrs, fit["b"].attrs = {"long_name": "factor a"}, {"long_name": "exponent b"}
    return fit


def convergence_time(
    orbits: xr.Dataset,
    alpha: Any = None,
    *,
    m: Any = None,
    n: Any = None,
    tolerance: float = 1e-13,
    distance: float = 0.1,
    on_attractor: bool = False,
) -> xr.DataArray:
    """The evaluations of f_p that the linearised control needs, at best, for each period.

        τ = (m + n) (ln(tolerance / distance) - ln(1 - R)) / ln R

    R is the least ϱ^(m+n) over the orbits and over μ. Give `alpha`, or `m` and `n`, as in a sweep.
    """
    stalling = one_stalling(alpha, m, n)
    with located("tolerance"):
        if not 0 < as_number(tolerance) < as_number(distance):
            raise InputError("it must be positive and below the distance; take, for example, 1e-13")
    period, values = orbits["period"], multipliers(orbits)
    pairs = np.array([stalling.steps(int(p)) for p in period.to_numpy().flat]).T.reshape(2, *period.shape)
    control, free = (period.copy(data=count) for count in pairs)
    radius = xr.apply_ufunc(
        lambda *given: stability.best_mu(*given).radius,
        values,
        control,
        free,
        input_core_dims=[["rank"], [], []],
    )
    least = radius.where(_counted(orbits, on_attractor)).fillna(1).min("orbit")
    with np.errstate(divide="ignore"):
        log_rate = (control + free) * np.log(least.where(least < 1))
        time: xr.DataArray = (
            (control + free) * (np.log(tolerance / distance) - np.log(-np.expm1(log_rate))) / log_rate
        )
    time = time.clip(min=0).transpose(*least.dims).drop_attrs(deep=False)
    return time.rename("tau").assign_attrs(long_name="theoretical evaluations of f_p, τ")


def require_orbits(dataset: xr.Dataset) -> None:
    if "pfc_radius" not in dataset:
        raise InputError('this is not the dataset of an orbit sweep; run one with kind = "orbits"')


def require_points(dataset: xr.Dataset) -> None:
    require_orbits(dataset)
    if "points" not in dataset:
        raise InputError("the dataset has no points; get it with db.dataset(name, points=True)")


def _counted(orbits: xr.Dataset, on_attractor: bool) -> xr.DataArray:
    require_orbits(orbits)
    return orbits["on_attractor"] == 1 if on_attractor else orbits["on_attractor"].notnull()
