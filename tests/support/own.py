"""Laws and rules as users would write them. Between them they use all that the language has."""

import numpy as np

import stallwart as sw

TYPED_PFC = sw.Law("typed", settings={"gain": 0.25}, step="x + gain*r")
HEAVY_BALL = sw.Law(
    "heavy_ball",
    settings={"gain": 0.2, "beta": 0.1},
    memory={"v": "0*x"},
    expressions={"w": "beta*v + gain*r"},
    step="x + w",
    update={"v": "w"},
)
# It chooses between steps, takes μ from a rule, and pushes the first variable alone when it is far off.
GATED = sw.Law(
    "gated",
    settings={"window": 0.5},
    step="where(g1 < window^2 or not entry(r, 1) > 0, x + mu*r, f(x, p) - 0.1*sign(r)*abs(tanh(r)))",
)
SECANT = sw.Law(
    "secant",
    settings={"gain": 0.2},
    memory={"last": "r", "c": "gain"},
    expressions={
        "d": "last - r",
        "better": "where(dot(d, d) > 0, min(0.5, max(0.05, c*dot(last, d)/dot(d, d))), c)",
    },
    step="x + better*r",
    update={"last": "r", "c": "better"},
)
TWO_AHEAD = sw.Law(
    "two_ahead",
    settings={"gain": 0.2, "back": 2},
    step="x + gain*(r + past(r, back))/2 + 0.01*(f(x + gain*r, 2*p) - x)",
)


@sw.Law.from_function(every_step=True)
def washout(run, gain=-0.5, rate=0.3):
    memory = run.memory(mean=run.x)
    off = memory.mean - run.x
    memory.mean = run.x + (1 - rate) * off
    return run.f(run.x) + gain * np.where(run.p == 1, off, run.past(run.x, run.p) - run.x)


ROOT = sw.Adaptation("root", settings={"rate": 0.02}, update={"mu": "mu + rate*sqrt(g1)/p"})
DESCENT = sw.Adaptation(
    "descent", settings={"rate": 0.01}, update={"mu": "mu + rate*(g1 - tanh(g2_slope/(1 + g2)))"}
)


@sw.Adaptation.from_function
def patient(run, rate=0.02):
    memory = run.memory(best=1e9)
    worse = run.g1 >= memory.best
    memory.best = np.minimum(memory.best, run.g1)
    return run.mu + rate * worse * np.clip(
        np.linalg.norm(run.r) + abs(run.x[0] - run.past(run.x, 2)[0]), 0, 1
    )


LAWS = [TYPED_PFC, HEAVY_BALL, GATED, SECANT, TWO_AHEAD, washout]
RULES = [ROOT, DESCENT, patient]
