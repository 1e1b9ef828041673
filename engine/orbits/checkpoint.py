"""Making a search stop within a batch, and go on later or elsewhere, with the same bits.

With many variables, or for a flow, Newton's method takes nearly all the time, and one batch can take minutes. Its
results are therefore recorded piece by piece. A search that is begun again reads them back, and so soon reaches the
point where it stopped.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from hashlib import blake2b

import numpy as np

from stallwart.engine.compiler.native.blocks import WIDTH, Floats
from stallwart.engine.compiler.native.stopwatch import without_compiling

# Work is counted as seeds × length × variables³. A piece takes about a second, and work below `_LEAST_WORK` is not
# recorded but simply done again.
_PIECE_WORK, _LEAST_WORK = 2e8, 2e7
# Such a function turns seeds into orbits in place, and says which converged. No result depends on the other seeds.
Solver = Callable[[Floats], np.ndarray]
_current: ContextVar["Checkpoint | None"] = ContextVar("checkpoint", default=None)


class OutOfTimeError(Exception):
    """The time is up. The checkpoint has grown, so the same call will get further with it."""


class Checkpoint:
    """Records the results of Newton's method in `pieces`, by a hash of their seeds, for one search space."""

    def __init__(self, pieces: dict[bytes, bytes], seconds: float) -> None:
        self.pieces, self._seconds = pieces, seconds
        self._began = without_compiling()
        self._deadline: float | None = None

    @contextmanager
    def kept(self) -> Iterator[None]:
        token = _current.set(self)
        try:
            yield
        finally:
            _current.reset(token)

    def solve(self, solver: Solver, seeds: Floats, work: float) -> np.ndarray:
        # The work tells a rough solver's results from an exact one's.
        label = repr((seeds.shape, work)).encode()
        key = blake2b(label + seeds.astype("<f8").tobytes(), digest_size=16).digest()
        if (piece := self.pieces.get(key)) is None:
            self._check_time()
            converged = solver(seeds)
            self.pieces[key] = converged.tobytes() + seeds[converged].astype("<f8").tobytes()
            return converged
        converged = np.frombuffer(piece, bool, len(seeds))
        seeds[converged] = np.frombuffer(piece[len(seeds) :], "<f8").reshape(-1, *seeds.shape[1:])
        return converged

    def _check_time(self) -> None:
        now = without_compiling()
        if self._deadline is None:
            # New work gets at least as long as the replay took, so that replaying at most doubles the total time.
            self._deadline = now + max(self._seconds, now - self._began)
        elif now >= self._deadline:
            raise OutOfTimeError


def in_pieces(solver: Solver, seeds: Floats, return_work: float) -> np.ndarray:
    """Run the solver, through this thread's checkpoint if it has one. `return_work` is a flow's cost per return."""
    count, length, size = seeds.shape
    checkpoint, work = _current.get(), length * (size**3 + return_work)
    if checkpoint is None or count * work < _LEAST_WORK:
        return solver(seeds)
    step = WIDTH * max(1, int(_PIECE_WORK / work / WIDTH))
    return np.concatenate(
        [checkpoint.solve(solver, seeds[first : first + step], work) for first in range(0, count, step)]
    )
