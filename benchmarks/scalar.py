"""The baseline: one run at a time in plain numba, with each map and derivative written by hand."""

import math
from collections.abc import Callable

import numpy as np
from numba import njit

Pair = tuple[float, float]
Jet = tuple[float, ...]
FIXED, SIMPLE, GRADIENT = range(3)
RULES = {"none": FIXED, "simple": SIMPLE, "gradient": GRADIENT}


@njit(inline="always")
def _neuromodule(x: float, y: float) -> Pair:
    s, t = 1.0 / (1.0 + math.exp(-x)), 1.0 / (1.0 + math.exp(-y))
    return -22.0 * s + 5.9 * t - 3.4, -6.6 * s + 3.8


@njit(inline="always")
def _henon(x: float, y: float) -> Pair:
    return 1.0 - 1.4 * (x * x) + y, 0.3 * x


@njit(error_model="numpy")
def _neuromodule_jet(jet: Jet, period: int) -> Jet:
    """Step the point, the Jacobian [[a, b], [c, d]], and the derivatives of both by mu."""
    x, y, a, b, c, d, dx, dy, da, db, dc, dd = jet
    for _ in range(period):
        s, t = 1.0 / (1.0 + math.exp(-x)), 1.0 / (1.0 + math.exp(-y))
        s1, t1 = s * (1.0 - s), t * (1.0 - t)
        s2, t2 = s1 * (1.0 - 2.0 * s) * dx, t1 * (1.0 - 2.0 * t) * dy
        da, db, dc, dd = s1 * da + s2 * a, s1 * db + s2 * b, t1 * dc + t2 * c, t1 * dd + t2 * d
        da, db, dc, dd = -22.0 * da + 5.9 * dc, -22.0 * db + 5.9 * dd, -6.6 * da, -6.6 * db
        a, b, c, d = s1 * a, s1 * b, t1 * c, t1 * d
        a, b, c, d = -22.0 * a + 5.9 * c, -22.0 * b + 5.9 * d, -6.6 * a, -6.6 * b
        dx, dy = -22.0 * s1 * dx + 5.9 * t1 * dy, -6.6 * s1 * dx
        x, y = -22.0 * s + 5.9 * t - 3.4, -6.6 * s + 3.8
    return x, y, a, b, c, d, dx, dy, da, db, dc, dd


@njit(inline="always")
def _mix(old: Jet, new: Jet, i: int, mu: float) -> Pair:
    gap = new[i] - old[i]
    return old[i] + mu * gap, old[i + 6] + mu * (new[i + 6] - old[i + 6]) + gap


@njit(error_model="numpy")
def neuromodule_g2_slope(x: float, y: float, mu: float, period: int, m: int, n: int) -> float:
    jet = (x, y, 1.0, 0.0, 0.0, 1.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
    for _ in range(m):
        new = _neuromodule_jet(jet, period)
        (x, dx), (y, dy), (a, da) = _mix(jet, new, 0, mu), _mix(jet, new, 1, mu), _mix(jet, new, 2, mu)
        (b, db), (c, dc), (d, dd) = _mix(jet, new, 3, mu), _mix(jet, new, 4, mu), _mix(jet, new, 5, mu)
        jet = (x, y, a, b, c, d, dx, dy, da, db, dc, dd)
    _, _, a, b, c, d, _, _, da, db, dc, dd = _neuromodule_jet(jet, n * period)
    return (a * da + b * db + c * dc + d * dd) / math.sqrt(a * a + b * b + c * c + d * d)


def _scalar_kernel(f: Callable[[float, float], Pair]) -> Callable[..., tuple[np.ndarray, np.ndarray]]:
    @njit(inline="always")
    def power(x: float, y: float, steps: int) -> Pair:
        for _ in range(steps):
            x, y = f(x, y)
        return x, y

    @njit(nogil=True, error_model="numpy")
    def run_all(
        starts: np.ndarray, timing: tuple[int, int, int], rule: int, gain: float, tolerance: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Whether each run converged, and its iterations. `gain` is mu or nu0, as the rule needs."""
        p, m, n = timing
        converged, iterations = np.zeros(len(starts), np.bool_), np.zeros(len(starts), np.int64)
        for run in range(len(starts)):
            x, y = starts[run]
            mu, k, stopped = gain if rule == FIXED else 0.0, 0, False
            while x * x + y * y <= 1e12 and mu < 1.0:
                u, v, g1 = x, y, 0.0
                for control in range(m):
                    fu, fv = power(u, v, p)
                    if control == 0:
                        g1 = (fu - u) ** 2 + (fv - v) ** 2
                    u, v = u + mu * (fu - u), v + mu * (fv - v)
                u, v = power(u, v, n * p)
                stopped = (u - x) ** 2 + (v - y) ** 2 <= tolerance**2 and (n > 0 or g1 <= 1e-12)
                if stopped or k == 3000:
                    break
                if rule == SIMPLE:
                    mu += gain / p * g1
                elif rule == GRADIENT:
                    slope = math.tanh(1.0 / (p * g1)) * neuromodule_g2_slope(u, v, mu, p, m, n)
                    mu = max(0.0, mu + gain / p * (g1 - p * math.tanh(slope)))
                x, y, k = u, v, k + 1
            u, v = x, y
            for q in range(1, p + 1 if stopped else 0):
                u, v = f(u, v)
                if p % q == 0 and (u - x) ** 2 + (v - y) ** 2 <= 1e-12:
                    converged[run] = q == p
                    break
            iterations[run] = k
        return converged, iterations

    return run_all


def _noisy_kernel(f: Callable[[float, float], Pair]) -> Callable[..., float]:
    @njit(nogil=True, error_model="numpy")
    def run_all(
        random: np.random.Generator,
        starts: np.ndarray,
        lengths: np.ndarray,
        timing: tuple[int, int, int],
        mu: float,
        deviations: Pair,
    ) -> float:
        """Predicted feedback, for a given number of iterations in each run. It judges nothing."""
        (p, m, n), (noise, misreading), energy = timing, deviations, 0.0
        for run in range(len(starts)):
            x, y = starts[run]
            for _ in range(lengths[run]):
                for step in range(m + n):
                    u, v = x, y
                    if step < m and misreading:
                        u, v = (
                            x + misreading * random.standard_normal(),
                            y + misreading * random.standard_normal(),
                        )
                    fu, fv = u, v
                    for _ in range(p):
                        if step < m:
                            fu, fv = f(fu, fv)
                        x, y = f(x, y)
                        x, y = x + noise * random.standard_normal(), y + noise * random.standard_normal()
                    u, v = (mu - 1.0) * (fu - u), (mu - 1.0) * (fv - v)
                    x, y, energy = x + u, y + v, energy + u * u + v * v
        return energy

    return run_all


_MAPS = {"neuromodule": _neuromodule, "henon": _henon}
KERNELS = {name: _scalar_kernel(f) for name, f in _MAPS.items()}
NOISY_KERNELS = {name: _noisy_kernel(f) for name, f in _MAPS.items()}
