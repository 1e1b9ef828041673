"""Newton's method for the fixed points of f applied p times, from many guesses at once."""

import numpy as np

from stallwart.engine.compiler.native.blocks import Floats, Integers
from stallwart.engine.dynamics.bundle import Bundle, lengths

# The method ends at a step this short, in units of scale.
_LAST_STEP = 1e-9
_HALVINGS = 12


@np.errstate(all="ignore")
def fixed_points(
    rows: Bundle, period: int | Integers, most_steps: int, *, is_damped: bool, solved: float = 0.0
) -> tuple[Floats, np.ndarray]:
    """Where the method leads from each row's state, and whether it converged there. The period may differ by row.

    A full step can leap to another orbit, so a damped one is halved until it brings the point closer. But along a
    slow, curved direction only full steps get anywhere, and they first make the residual larger.
    A point whose residual is at most `solved`, in units of scale, is not refined further.
    """
    periods = np.broadcast_to(period, len(rows.states))
    points, misses = rows.states.copy(), rows.misses(rows.states, periods)
    has_converged = lengths(misses) <= solved
    going = np.flatnonzero(~has_converged & np.isfinite(misses).all(axis=1))
    for _ in range(most_steps):
        if not len(going):
            break
        slopes = rows[going].slopes(points[going], periods[going]) - np.eye(rows.system.dimension)
        is_finite = np.isfinite(slopes).all(axis=(1, 2))
        going, slopes = going[is_finite], slopes[is_finite]
        # A conserved quantity gives a multiplier of 1, and so a singular matrix.
        steps = (np.linalg.pinv(slopes) * misses[going, None]).sum(axis=2)
        origins, before, is_short = points[going], lengths(misses[going]), lengths(steps) <= _LAST_STEP
        is_worse = np.ones(len(going), dtype=bool)
        for halvings in range(_HALVINGS if is_damped else 1):
            some = going[is_worse]
            points[some] = origins[is_worse] - steps[is_worse] * rows.scale[some] / 2**halvings
            misses[some] = rows[some].misses(points[some], periods[some])
            after = lengths(misses[going])
            if not (is_worse := ~(after < (before if is_damped else 1)) & ~is_short).any():
                break
        has_converged[going] = is_short | (after <= solved)
        # Near a very unstable orbit, even a short step can leave a large residual.
        still_gains = (after < before / 2) & (after > _LAST_STEP)
        going = going[~is_worse & (~has_converged[going] | still_gains)]
    return points, has_converged
