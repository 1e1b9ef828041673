"""What each dimension and variable of a dataset is called in plots."""

import xarray as xr

from stallwart.storage.catalogue import PARAMETER_PREFIX

_LONG_NAMES = {
    "map": "map",
    "period": "period p",
    "law": "control law",
    "alpha": "stalling parameter α",
    "m": "control steps per iteration",
    "n": "free steps per iteration",
    "adaptation": "adaptation rule",
    "mu": "control parameter μ",
    "nu0": "adaptation parameter ν₀",
    "q": "free steps q of the map",
    "k": "periods k of look-ahead",
    "epsilon": "gain ε",
    "matrix": "matrix M",
    "max_perturbation": "bound on the perturbation",
    "tolerance": "tolerance of convergence",
    "cell": "cell",
    "regime": "regime of the uncontrolled map",
    "lyapunov": "largest Lyapunov exponent",
    "runs": "runs",
    "converged": "runs that converged to the period",
    "wrong_period": "runs that converged to a lower period",
    "spurious": "runs that stopped off every orbit",
    "timeout": "runs that timed out",
    "diverged": "runs that diverged",
    "settled": "timed-out runs on an orbit of the period",
    "reliability": "reliability",
    "reliability_low": "reliability, lower 95% Wilson bound",
    "reliability_high": "reliability, upper 95% Wilson bound",
    "mean_evaluations": "mean evaluations of f_p to converge",
    "std_evaluations": "standard deviation of evaluations of f_p",
    "trial": "trial",
    "found": "some μ is reliable",
    "run": "run",
    "outcome": "outcome",
    "iterations": "iterations",
    "evaluations": "evaluations of f_p",
    "final_mu": "final control parameter μ",
    "residual": "residual of the stopping test",
    "found_period": "period at the final state",
    "largest_perturbation": "largest control perturbation",
    "state": "state",
    "coordinate": "coordinate",
    "iteration": "iteration k",
    "variable": "variable",
    "g1": "objective G1",
    "g2": "objective G2",
    "orbits": "orbits of the period",
    "saturated": "the search saturated",
    "seeds": "seeds tried",
    "seeds_since_last_find": "seeds since the last find",
    "index_sum": "sum of sign det(I − M)",
    "degenerate_orbits": "degenerate orbits",
    "orbit": "orbit",
    "orbit_id": "the orbit's number in the views",
    "on_attractor": "the orbit lies on the attractor",
    "degenerate": "the orbit has a multiplier of 1",
    "pfc_radius": "least ϱ of PFC",
    "pfc_mu": "best μ of PFC",
    "spfc_radius": "least ϱ of SPFC",
    "spfc_alpha": "best α of SPFC",
    "spfc_mu": "best μ of SPFC",
    "bounded_radius": "least ϱ with m + n ≤ 10",
    "bounded_m": "best m with m + n ≤ 10",
    "bounded_n": "best n with m + n ≤ 10",
    "bounded_mu": "best μ with m + n ≤ 10",
    "multiplier_re": "multiplier, real part",
    "multiplier_im": "multiplier, imaginary part",
    "rank": "rank by modulus",
    "points": "points of the orbit",
    "step": "step along the orbit",
}


def with_long_names(dataset: xr.Dataset) -> xr.Dataset:
    for name, variable in dataset.variables.items():
        label = str(name)
        swept = label.startswith(PARAMETER_PREFIX)
        variable.attrs["long_name"] = (
            f"parameter {label.removeprefix(PARAMETER_PREFIX)}" if swept else _LONG_NAMES[label]
        )
    return dataset
