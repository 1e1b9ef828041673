"""The exponent of a slow-fast flow, beside a pair of trajectories by Dormand and Prince's method in numba."""

import math
from collections.abc import Iterator

import numpy as np
from numba import njit
from scipy.integrate import RK45

import stallwart as sw
from benchmarks.measure import Result, Stopwatch, median_of
from tests.support.flows import excitable_cell

# The pair is brought back to its first distance after each lap, and the laps are summed in blocks.
_DISTANCE, _LAP, _LAPS, _BLOCKS = 1e-7, 0.5, 200, 200
_TOLERANCE = 1e-6
_STAGES = np.vstack([np.pad(RK45.A, ((0, 0), (0, 1))), RK45.B])
_ERROR = RK45.E


def measure() -> Iterator[Result]:
    # The first round leaves both sides compiled. The error bars vary from one trajectory to another.
    _, *rounds = (_round(number) for number in range(6))
    yield median_of(rounds)


def _round(number: int) -> Result:
    flow = excitable_cell()
    start = np.array(flow.given_start) * (1 + 1e-9 * number)
    with Stopwatch() as own:
        found = sw.lyapunov(flow, {"gl": 7 + 1e-12 * number}, progress=False)
    with Stopwatch() as rival:
        blocks = _pair(start, _BLOCKS)
    ours, theirs = own.seconds, rival.seconds
    exponent, error = found.exponents_per_time[0], found.errors_per_time[0]
    # Our error is three standard errors and more, so the pair's is three too. It falls with the root of the time.
    their_error = 3 * blocks.std(ddof=1) / math.sqrt(_BLOCKS)
    assert found.regime == "chaotic"
    assert abs(blocks.mean() - exponent) < error + their_error
    needed = theirs * (their_error / error) ** 2
    detail = (
        f"{exponent:.4f} ± {error:.4f} in {ours:.1f} s, beside {needed:.1f} s, which is scaled from "
        f"{blocks.mean():.4f} ± {their_error:.4f} in {theirs:.1f} s"
    )
    return Result(
        "time for a slow–fast flow's exponent / Dormand–Prince", ours / needed, 3, detail, at_most=True
    )


@njit(inline="always")
def _rates(v: float, n: float, c: float) -> tuple[float, float, float]:
    opening, closing = 0.1 * (25 + v) / (1 - math.exp(-0.1 * v - 2.5)), 4 * math.exp(-(v + 50) / 18)
    shared, recovering = math.exp(-0.1 * v - 2), 0.07 * math.exp(-0.05 * v - 2.5)
    gate = (opening / (opening + closing)) ** 3 * recovering / (recovering + 1 / (1 + shared))
    return (
        1800 * gate * (100 - v) - (1700 * n**4 + 11 * c / (1 + c)) * (75 + v) - 7 * (40 + v),
        230 * (0.01 * (20 + v) / (1 - shared) * (1 - n) - 0.125 * math.exp(-(v + 30) / 80) * n),
        0.27 * (gate * (100 - v) - 0.183333 * c),
    )


@njit(error_model="numpy")
def _pair(start: np.ndarray, blocks: int) -> np.ndarray:
    """The exponent in each block. Both trajectories take the same steps, so that their errors nearly cancel."""
    now, trial, rates = (
        np.concatenate((start, start + _DISTANCE / math.sqrt(3))),
        np.empty(6),
        np.empty((7, 6)),
    )
    found, step = np.zeros(blocks), 1e-3
    for lap in range(blocks * _LAPS):
        rates[0, 0], rates[0, 1], rates[0, 2] = _rates(now[0], now[1], now[2])
        rates[0, 3], rates[0, 4], rates[0, 5] = _rates(now[3], now[4], now[5])
        left = _LAP
        while left > 0:
            length = min(step, left)
            for stage in range(1, 7):
                for i in range(6):
                    slope = 0.0
                    for earlier in range(stage):
                        slope += _STAGES[stage, earlier] * rates[earlier, i]
                    trial[i] = now[i] + length * slope
                rates[stage, 0], rates[stage, 1], rates[stage, 2] = _rates(trial[0], trial[1], trial[2])
                rates[stage, 3], rates[stage, 4], rates[stage, 5] = _rates(trial[3], trial[4], trial[5])
            error = 1e-10
            for i in range(3):
                slope = 0.0
                for stage in range(7):
                    slope += _ERROR[stage] * rates[stage, i]
                error = max(error, abs(length * slope / (_TOLERANCE * trial[i])))
            if error <= 1:
                left -= length
                for i in range(6):
                    now[i], rates[0, i] = trial[i], rates[6, i]
            if error > 1 or length == step:
                step = length * min(5.0, max(0.2, 0.9 * error**-0.2))
        growth = (
            math.sqrt((now[3] - now[0]) ** 2 + (now[4] - now[1]) ** 2 + (now[5] - now[2]) ** 2) / _DISTANCE
        )
        for i in range(3):
            now[3 + i] = now[i] + (now[3 + i] - now[i]) / growth
        found[lap // _LAPS] += math.log(growth) / (_LAP * _LAPS)
    return found
