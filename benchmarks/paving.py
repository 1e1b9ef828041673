"""Print the seconds in which codac encloses Hénon's period 10, as typed or, given `reduced`, with y eliminated.

Importing codac makes the processor round upward from then on, so this needs a process of its own.
"""

import resource
import sys
from itertools import product
from typing import Any

from benchmarks.measure import Stopwatch

_PERIOD, _MOST_BYTES = 10, 4 * 10**9


def _seconds(is_reduced: bool, is_centred: bool, is_repeated: bool) -> float:
    """To enclose the solutions to 1e-8. Like the proof, it need only look at those that begin at their least x."""
    import codac

    unknowns = _PERIOD if is_reduced else 2 * _PERIOD
    z, steps = codac.VectorVar(unknowns), [(k - 1, k, (k + 1) % _PERIOD) for k in range(_PERIOD)]
    y = [0.3 * z[before % _PERIOD] if is_reduced else z[_PERIOD + k] for before, k, _ in steps]
    first = [1 - 1.4 * codac.sqr(z[k]) + y[k] - z[after] for _, k, after in steps]
    second = [0.3 * z[k] - y[after] for _, k, after in steps]

    def demand(rows: list[Any], low: float, high: float, with_centred_form: bool) -> Any:
        bounds = codac.IntervalVector([[low, high]] * len(rows))
        return codac.CtcInverse(codac.AnalyticFunction([z], codac.vec(*rows)), bounds, with_centred_form)

    ordered = demand([z[k] - z[0] for k in range(1, _PERIOD)], 0, codac.oo, False)
    contractor = demand(first, 0, 0, is_centred) & ordered
    if not is_reduced:
        # The centred form only slows these linear ones down.
        contractor &= demand(second, 0, 0, False)
    if is_repeated:
        contractor = codac.CtcFixpoint(contractor, 0.1)
    with Stopwatch() as watch:
        paving = codac.pave(codac.IntervalVector([[-2, 2]] * unknowns), contractor, 1e-8)
    # Ten orbits of this period, and three shorter ones.
    assert len(paving.connected_subsets()) >= 13
    return watch.seconds


if __name__ == "__main__":
    # A paving keeps every box that it has cut.
    resource.setrlimit(resource.RLIMIT_AS, (_MOST_BYTES, _MOST_BYTES))
    # Which settings are fastest depends on the equations.
    print(min(_seconds("reduced" in sys.argv, *settings) for settings in product((True, False), repeat=2)))
