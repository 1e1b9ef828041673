"""How far a proof has come. It is made of jobs, which are done in rounds.

What a job yields depends on its bytes alone, and a round on the rounds before it. So a proof has the same course
however it is shared out, stopped and taken up again. Nothing here is compiled, so a submitter may import it.
"""

import io
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from stallwart._base.collection import collection_paused
from stallwart.engine.compiler.native.blocks import Floats, Integers

# Increase this whenever a change alters the course or the results of a proof.
PROOF_REVISION = 2
# Work is counted, never timed. A whole job is 1, and takes about a tenth of a second.
_MOST_WORK = 3000
_MOST_JOBS_IN_A_ROUND = 256
# After this many doubts the proof has failed in any case, and there may be a whole line of them.
MOST_DOUBTS = 24
_MOST_COORDINATES = 5e7
# This limits the size of the waiting jobs. At a hopeless period each job leaves two, of up to a megabyte.
_MOST_BYTES = 5e8


class ProvenOrbits(NamedTuple):
    """Orbits that are proven to exist, each repeated to the proof's period. One may be there more than once."""

    # These are in the map's own units, with the shape (count, period, dimension).
    points: Floats
    # No coordinate is farther from the true one than this many of the problem's units.
    error: Floats
    # This is the least period, which is proven too.
    period: Integers
    # With the shape (count, dimension, 4), these are the ends of the real and the imaginary part, largest multiplier
    # first. They are NaN if nothing can be said, and for a shorter orbit.
    multipliers: Floats
    # With the shape (count, 2), this says whether PFC and SPFC can stabilize the orbit: 1, 0, or NaN if undecided.
    stabilizable: Floats

    @classmethod
    def none(cls, period: int, dimension: int) -> "ProvenOrbits":
        whole = np.empty(0, np.int64)
        return cls(
            np.empty((0, period, dimension)),
            np.empty(0),
            whole,
            np.empty((0, dimension, 4)),
            np.empty((0, 2)),
        )

    @classmethod
    def join(cls, parts: "Sequence[ProvenOrbits]") -> "ProvenOrbits":
        return cls._make(np.concatenate(columns) for columns in zip(*parts, strict=True))

    def where(self, chosen: np.ndarray) -> "ProvenOrbits":
        return ProvenOrbits._make(column[chosen] for column in self)

    def packed(self) -> bytes:
        return packed(*self)

    @classmethod
    def unpacked(cls, content: bytes) -> "ProvenOrbits":
        return cls._make(unpacked(content))


class Doubt(NamedTuple):
    """Something that a proof cannot decide."""

    # This is one of REASONS.
    reason: str
    # With the shape (period, dimension, 2), this has the ends of each coordinate, in the map's own units.
    box: Floats


REASONS = {
    "degenerate": "a multiplier may be 1, as at a tangency or on a line of periodic points",
    "singular": "an orbit may touch a jump, a pole or the end of a function's domain",
    "edge": "an orbit lies on the edge of the region, as far as doubles can tell",
    "crowded": "two orbits, or two points of one, are too close to tell apart",
    "effort": "the effort was spent before this part was searched",
}


class JobResult(NamedTuple):
    """What came of one job."""

    found: ProvenOrbits
    doubts: tuple[Doubt, ...]
    # These jobs take over what it left undone.
    jobs: tuple[bytes, ...]
    work: float


class ProofProgress(NamedTuple):
    """A proof between two rounds, without the orbits that it has found."""

    # The empty job is the whole region.
    jobs: tuple[bytes, ...] = (b"",)
    doubts: tuple[Doubt, ...] = ()
    rounds: int = 0
    work: float = 0.0
    coordinates: int = 0

    def next_round(self) -> tuple[bytes, ...]:
        """The newest jobs, so that few are ever waiting. Rounds grow with the proof."""
        return self.jobs[-min(_MOST_JOBS_IN_A_ROUND, 4 + int(self.work) // 2) :]

    def after(self, results: Sequence[JobResult]) -> "ProofProgress":
        """The progress after the next round, given the results of its jobs in their order."""
        waiting = self.jobs[: len(self.jobs) - len(results)]
        return ProofProgress(
            (*waiting, *(job for each in results for job in each.jobs)),
            (*self.doubts, *(doubt for each in results for doubt in each.doubts)),
            self.rounds + 1,
            self.work + sum(each.work for each in results),
            self.coordinates + sum(each.found.points.size for each in results),
        )

    def is_over(self, effort: float) -> bool:
        return (
            self.is_final
            or self.work >= effort * _MOST_WORK
            or self.coordinates >= effort * _MOST_COORDINATES
            or sum(map(len, self.jobs)) >= max(effort, 1) * _MOST_BYTES
        )

    @property
    def is_final(self) -> bool:
        """Whether no effort would take it further."""
        return not self.jobs or len(self.doubts) >= MOST_DOUBTS

    def packed(self) -> bytes:
        return packed(
            np.array([self.rounds, self.work, self.coordinates]),
            np.array([list(REASONS).index(doubt.reason) for doubt in self.doubts], np.int64),
            np.array([doubt.box for doubt in self.doubts]),
            *(np.frombuffer(job, np.uint8) for job in self.jobs),
        )

    @classmethod
    def unpacked(cls, content: bytes) -> "ProofProgress":
        (rounds, work, coordinates), reasons, boxes, *jobs = unpacked(content)
        doubts = tuple(Doubt(list(REASONS)[reason], box) for reason, box in zip(reasons, boxes, strict=True))
        return cls(tuple(job.tobytes() for job in jobs), doubts, int(rounds), float(work), int(coordinates))


def packed(*arrays: np.ndarray) -> bytes:
    """The arrays in NumPy's own format, one after the other."""
    stream = io.BytesIO()
    for array in arrays:
        np.save(stream, array, allow_pickle=False)
    return stream.getvalue()


def unpacked(content: bytes) -> list[Any]:
    stream, arrays = io.BytesIO(content), []
    with collection_paused():
        while stream.tell() < len(content):
            arrays.append(np.load(stream))
    return arrays
