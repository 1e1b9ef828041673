"""Multiple shooting: Newton's method for a flow, with each return cut into segments.

A return can be so nonlinear, as where it passes a saddle, that hardly any seed comes close enough to an orbit there.
Its segments are much more nearly linear. All but the last take a fixed time, and the last one ends the return. A
solution may have gained or lost a crossing of the section, so it serves only as a better seed.
"""

from dataclasses import replace

import numpy as np

from stallwart.engine.compiler.native.blocks import Floats
from stallwart.engine.orbits.cyclic import Segments, Workspaces
from stallwart.engine.orbits.newton import run_newton
from stallwart.engine.systems.system import solver_of

_FEWEST_SEGMENTS, _MOST_SEGMENTS, _STEPS_A_SEGMENT = 4, 16, 12
# With a section, one seed in this many is left as it is, since segments cannot follow a large change of return time.
_LEFT_ALONE = 4


class Shooting:
    """Multiple shooting for one flow at one parameter set. `points` are a sample of states where returns begin."""

    def __init__(self, whole: Workspaces, points: Floats, steps: float) -> None:
        flow, domain = whole.system, whole.domain
        self._flow, self._parameters, self._solver = flow, whole.parameters, solver_of(flow)
        last = self._solver.routine_for("interval" if flow.pivot is None else "arrival", 1)
        count = min(max(_FEWEST_SEGMENTS, int(steps / _STEPS_A_SEGMENT)), _MOST_SEGMENTS)
        self.segments = Segments(count, self._solver.routine_for("interval", 1).address, last.address)
        # Between returns a variable may go much further than on the section.
        passed = self._cut(points[:, None])[0].reshape(-1, flow.dimension)
        passed = np.concatenate([passed[np.isfinite(passed).all(axis=1)], domain.core])
        core = np.where(domain.moduli > 0, domain.core, [passed.min(axis=0), passed.max(axis=0)])
        wider = domain._replace(unit=np.maximum(domain.unit, core[1] - core[0]), core=core)
        self._workspaces = replace(whole, domain=wider, segments=self.segments)

    def improve(self, seeds: Floats) -> np.ndarray:
        """Improve most of the seeds in place, and say which were chosen. Those that do not converge become NaN."""
        is_chosen = np.ones(len(seeds), dtype=bool)
        if self._flow.pivot is not None:
            # The choice uses the seed's own bits, so that it does not depend on how a batch is cut into pieces.
            marks = np.bitwise_xor.reduce(seeds.reshape(len(seeds), -1).view(np.uint64), axis=1)
            is_chosen = (marks >> np.uint64(16)) % np.uint64(_LEFT_ALONE) > 0
        points, times = self._cut(seeds[is_chosen])
        converged = run_newton(self._workspaces[seeds.shape[1]], points, times)
        seeds[is_chosen] = np.where(converged[:, None, None], points[:, :: self.segments.each], np.nan)
        return is_chosen

    def _cut(self, seeds: Floats) -> tuple[Floats, Floats]:
        """For each seed and segment, the state at which it begins, and its initial and final time."""
        (count, length, size), each = seeds.shape, self.segments.each
        starts = seeds.reshape(-1, size)
        cuts = self._solver.timed_images(self._parameters, starts)[1][:, None] * (np.arange(each + 1) / each)
        # One lost return makes the others of its seed worthless.
        is_lost = np.isnan(cuts[:, 0]).reshape(count, length).any(axis=1).repeat(length)
        points = self._solver.curves(
            self._parameters, np.where(is_lost[:, None], np.nan, starts), cuts[:, :-1]
        )
        times = np.stack([cuts[:, :-1], cuts[:, 1:]], axis=2)
        return points.reshape(count, length * each, size), times.reshape(count, length * each, 2)
