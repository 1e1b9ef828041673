"""The method, one run at a time, in plain Python. It shares no code with the engine."""

import math
from typing import NamedTuple

import mpmath


def python_map(map, library=math, **changes):
    """The map as a function of a list, by Python's own reading of the formulas."""
    names = {
        name: getattr(library, name) for name in ("exp", "log", "sqrt", "sin", "cos", "tan", "atan", "tanh")
    }
    names |= {"sigmoid": lambda x: 1 / (1 + library.exp(-x)), "pi": math.pi, **map.parameters, **changes}

    def code(formula):
        return compile(formula.replace("^", "**"), "formula", "eval")

    expressions = {name: code(formula) for name, formula in map.expressions.items()}
    equations = [code(formula) for formula in map.equations]

    def f(x):
        known = names | dict(zip(map.variables, x, strict=True))
        for name, expression in expressions.items():
            known[name] = eval(expression, known)
        return wrapped([eval(equation, known) for equation in equations], map.moduli)

    return f


def wrapped(x, moduli):
    return [value % modulus if modulus else value for value, modulus in zip(x, moduli, strict=True)]


def difference(target, origin, moduli):
    gaps = [b - a for a, b in zip(origin, target, strict=True)]
    return [g - m * round(g / m) if m else g for g, m in zip(gaps, moduli, strict=True)]


def squared(vector):
    total = 0.0
    for entry in vector:
        total += entry * entry
    return total


def power(f, x, steps):
    for _ in range(steps):
        x = f(x)
    return x


def iterate(f, moduli, x, mu, control):
    """h(x), G1 at x, and the largest perturbation."""
    gaps = []
    for _ in range(control.m):
        gaps.append(difference(power(f, x, control.period), x, moduli))
        x = wrapped([value + mu * gap for value, gap in zip(x, gaps[-1], strict=True)], moduli)
    largest = max((1 - mu) * math.sqrt(squared(gap)) for gap in gaps)
    return power(f, x, control.n * control.period), squared(gaps[0]), largest


def g2_and_slope(map, y, mu, control, digits=60):
    """By differences in so many digits that they are as good as exact."""
    with mpmath.workdps(digits):
        f, y, mu = python_map(map, mpmath), [mpmath.mpf(float(value)) for value in y], mpmath.mpf(float(mu))
        small = mpmath.mpf(10) ** -(digits * 2 // 5)

        def g2(mu):
            def moved(j):
                return iterate(f, map.moduli, [v + small * (i == j) for i, v in enumerate(y)], mu, control)[0]

            base = moved(None)
            return (
                mpmath.sqrt(sum(squared(difference(moved(j), base, map.moduli)) for j in range(len(y))))
                / small
            )

        return g2(mu), (g2(mu + small) - g2(mu)) / small


class Run(NamedTuple):
    outcome: str
    iterations: int
    final_mu: float = math.nan
    state: list | None = None
    residual: float = math.nan
    found_period: int = 0
    largest_perturbation: float = math.nan


def control_run(map, control, start):
    f, moduli, p = python_map(map), map.moduli, control.period
    settings, rule = control.settings, control.method.rule.name
    x, mu, largest = [float(value) for value in start], settings.get("mu", 0.0), 0.0
    for k in range(settings["max_iterations"] + 1):
        if not (squared(x) <= 1e12 and mu < 1):
            return Run("diverged", k, mu, x)
        y, g1, perturbation = iterate(f, moduli, x, mu, control)
        residual = math.sqrt(squared(difference(y, x, moduli)))
        stopped = residual <= settings["tolerance"] and (control.n > 0 or g1 <= 1e-12)
        if stopped or k == settings["max_iterations"]:
            break
        if rule == "simple":
            mu += settings["nu0"] / p * g1
        elif rule == "gradient":
            theta, slope = math.tanh(1 / (p * g1)) if g1 else 1, float(g2_and_slope(map, y, mu, control)[1])
            mu = max(0.0, mu + settings["nu0"] / p * (g1 - p * math.tanh(theta * slope)))
        x, largest = y, max(largest, perturbation)
    returns = (
        q for q in range(1, p + 1) if p % q == 0 and squared(difference(power(f, x, q), x, moduli)) <= 1e-12
    )
    found = next(returns, 0)
    outcome = (
        "timeout" if not stopped else "converged" if found == p else "wrong_period" if found else "spurious"
    )
    return Run(outcome, k, mu, x, residual, found, largest)
