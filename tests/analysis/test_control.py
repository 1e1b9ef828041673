import numpy as np
import pytest
import xarray as xr

import stallwart as sw
from stallwart import analysis

NAN = np.nan


def cells(axis, labels, reliability, adaptation, times=1.0):
    shares = xr.DataArray(reliability, {"period": np.arange(1, len(reliability) + 1), axis: labels})
    times = shares * 0 + times
    variables = {"reliability": shares, "mean_evaluations": times, "std_evaluations": times / 10}
    return xr.Dataset(variables, {"adaptation": adaptation})


def test_the_fastest_mu_is_the_fastest_of_the_reliable():
    shares = [[0.95, 0.94, 1], [0.5, 0.9, NAN], [1, NAN, 1]]
    found = analysis.fastest_mu(
        cells("mu", [-0.1, 0.2, 0.3], shares, "none", np.array([[20, 5, 30], [1, 1, 1], [9, 1, 8]]))
    )
    np.testing.assert_array_equal(found.mu, [-0.1, NAN, 0.3])
    np.testing.assert_array_equal(found.mean_evaluations, [20, NAN, 8])
    assert found.found.to_numpy().tolist() == [True, False, True]


def test_the_reliable_range_is_the_longest_unbroken_stretch():
    shares = [[1, 1, 0.9, 1, 0], [0, 0, 0, 0, 0], [1, NAN, 1, 1, 1]]
    found = analysis.reliable_range(cells("nu0", [5, 4, 3, 2, 1], shares, "simple"))
    np.testing.assert_array_equal(
        [found.nu0_low, found.nu0_high, found["count"]], [[4, NAN, 1], [5, NAN, 3], [2, 0, 3]]
    )


def test_the_best_nu0_has_the_best_worst_case_among_reachable_periods():
    shares = [[1, 0.8, 0.9, 1], [0, 0, 0, 0], [0.5, 0.9, 0.7, NAN]]
    found = analysis.best_nu0(cells("nu0", [1, 2, 3, 4], shares, "gradient"))
    assert (found.nu0, found.reliability, found.worst_period) == (2, 0.8, 1)


def test_the_wrong_dataset_is_named():
    with pytest.raises(sw.InputError, match="no dimension nu0"):
        analysis.reliable_range(cells("mu", [0.1], [[1]], "none"))


def test_no_nu0_is_chosen_where_no_run_converges(lite, run):
    run(sw.Sweep("scan", map="henon", period=3, adaptation="simple", nu0=[1e-3, 1e-2], runs=5), lite)
    assert analysis.best_nu0(lite.dataset("scan")).nu0.isnull().all()
