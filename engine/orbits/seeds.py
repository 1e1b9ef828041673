"""Seeds (initial guesses at orbits): close returns, random points, and splices and mutations of known orbits."""

import math
from collections.abc import Callable, Sequence
from hashlib import blake2b
from typing import NamedTuple

import numpy as np

from stallwart.engine.compiler.native.blocks import Floats, Integers
from stallwart.engine.compiler.native.code import Array, Code, Index, Wholes
from stallwart.engine.compiler.native.normals import SPLITMIX_STEP, splitmix
from stallwart.engine.compiler.native.routines import compiled
from stallwart.engine.compiler.native.vector import Vector, Whole
from stallwart.engine.orbits.domain import Domain, DomainCode

# Beyond this length, splices find far more than random points do, and take over some of their share.
_LONGEST_SCATTERED = 10
# These are the places of the `SeedSources`.
_TRAJECTORIES, _PIECES, _FOUND = range(3)


class Loops(NamedTuple):
    """Orbits or pieces of trajectory, called tracks, stored end to end. Each is read cyclically."""

    points: Floats
    # This has the row at which each track begins, and then that at which the last ends.
    firsts: Integers

    @classmethod
    def of(cls, groups: Sequence[Floats]) -> "Loops":
        """Join arrays of the shape (tracks, steps, dimension)."""
        lengths = np.concatenate([np.full(len(group), group.shape[1]) for group in groups])
        points = np.concatenate([group.reshape(-1, group.shape[2]) for group in groups])
        return cls(np.ascontiguousarray(points), np.concatenate([[0], np.cumsum(lengths)]))


class SeedSources(NamedTuple):
    """The tracks from which seeds are cut. None of them is empty."""

    trajectories: Loops
    # These are short orbits of any period, and transients from all over the domain.
    pieces: Loops
    found: Loops


def make_seeds(domain: Domain, sources: SeedSources, length: int, count: int, key: Sequence[int]) -> Floats:
    """Pseudo-orbits of the given length, decided by the arguments alone."""
    seeds = np.empty((count, length, len(domain.unit)))
    stream = int.from_bytes(blake2b(repr(list(key)).encode(), digest_size=8).digest(), "little")
    tracks = [(points.ctypes.data, firsts.ctypes.data, len(firsts) - 1) for points, firsts in sources]
    compiled(_seed_routine)(
        seeds, *seeds.shape, domain.table(), domain.halvings, np.array(tracks, dtype=np.int64), stream
    )
    return seeds


def _seed_routine() -> Code:
    code = Code(8)
    seeds, count, length, size, table, halvings, sources, first_state = code.arguments
    domain, stream = DomainCode(code, table, size), _Stream(code, first_state)

    def tracks(source: Index) -> _Tracks:
        return _Tracks(Wholes(sources + 24 * source), size, stream)

    for number in code.range(0, count):
        seed = _Seed(code, Array(seeds, length * size, size, 1).part(number), length, size, domain, stream)
        kind = number & 15
        for replaced in (2, 14):
            kind = ((length > _LONGEST_SCATTERED) & kind.equals(replaced)).choose(6, kind)
        with code.when(kind < 2):
            seed.close_return(tracks((kind > 0).choose(_TRAJECTORIES, _PIECES)))
        with code.when((kind > 1) & (kind < 4)):
            outwards = code.variable(code.number(0, 1))
            with code.when((kind.equals(3) & (length < 4)).choose(31, number & 31) > 16):
                outwards.value = stream.uniform()
            seed.scatter(length, code.forget(outwards), halvings)
        with code.when((kind > 3) & (kind < 6)):
            seed.patchwork(tracks(kind.equals(4).choose(_TRAJECTORIES, _PIECES)))
        with code.when(kind > 5):
            found = tracks(_FOUND)
            seed.copy(found, *found.anywhere(), 0, length)
            cut = 1 + stream.below(length.at_most(4 + stream.below(length)))
            with code.when(kind < 12):
                source = (kind < 10).choose(_FOUND, kind.equals(10).choose(_PIECES, _TRAJECTORIES))
                seed.splice(tracks(source), length - cut, length)
            with code.when((kind > 11) & (kind < 14)):
                seed.scatter(cut.at_most(3), code.number(0, 1), halvings)
            with code.when(kind > 13):
                # This finds an orbit's partner from a saddle-node bifurcation, however close it is.
                seed.shake(cut.at_most(3))
    return code


class _Stream:
    """Random numbers from the generator SplitMix64."""

    def __init__(self, code: Code, state: Whole) -> None:
        self._code, self._state = code, code.variable(state)

    def uniform(self) -> Vector:
        """The next number in [0, 1)."""
        self._state.value += SPLITMIX_STEP
        return (splitmix(self._state.value) >> 11).spread(1) * 2.0**-53

    def below(self, bound: Index) -> Whole:
        return (self.uniform() * self._code.number(bound, 1)).first_as_whole()


class _Tracks:
    """`Loops` in generated code. The entry has the addresses of their two arrays, and their count."""

    def __init__(self, entry: Wholes, size: Whole, stream: _Stream) -> None:
        self.points, self.firsts, self._count = Array(entry[0], size, 1), Wholes(entry[1]), entry[2]
        self._stream = stream

    def anywhere(self) -> tuple[Whole, Whole]:
        """A random track, and a random step of it."""
        track = self._stream.below(self._count)
        return track, self._stream.below(self._length(track))

    def row(self, track: Whole, step: Whole) -> Whole:
        return self.firsts[track] + step % self._length(track)

    def point(self, track: Whole, step: Whole) -> Array:
        return self.points.part(self.row(track, step))

    def _length(self, track: Whole) -> Whole:
        return self.firsts[track + 1] - self.firsts[track]


class _Seed:
    """Writes the ways to make or change one seed."""

    def __init__(
        self, code: Code, points: Array, length: Whole, size: Whole, domain: DomainCode, stream: _Stream
    ) -> None:
        self._code, self._points, self._length, self._size = code, points, length, size
        self._domain, self._stream = domain, stream

    def close_return(self, tracks: _Tracks) -> None:
        def gap(track: Whole, start: Whole) -> Vector:
            end = tracks.point(track, start + self._length)
            return self._domain.separation(tracks.point(track, start), end)

        self._copy_the_best(tracks, gap, 0, 0, self._length)

    def patchwork(self, tracks: _Tracks) -> None:
        code, length = self._code, self._length
        self.copy(tracks, *tracks.anywhere(), 0, length)
        first = code.variable(self._stream.below(length))
        for _ in code.repeat(lambda: first.value < length):
            stop = length.at_most(first.value + 1 + self._stream.below(length))
            self.splice(tracks, first.value, stop)
            first.value = stop

    def splice(self, tracks: _Tracks, first: Whole, stop: Whole) -> None:
        """Replace seed[first:stop] by the piece that fits best at both ends."""
        before = self._points.part((first > 0).choose(first, self._length) - 1)
        after = self._points.part((stop < self._length).choose(stop, 0))

        def gap(track: Whole, start: Whole) -> Vector:
            ends = tracks.point(track, start), tracks.point(track, start + 1 + stop - first)
            return self._domain.separation(before, ends[0]) + self._domain.separation(after, ends[1])

        self._copy_the_best(tracks, gap, 1, first, stop)

    def scatter(self, count: Whole, outwards: Vector, halvings: Whole) -> None:
        """Put random points into the seed, from a box between the core (`outwards` = 0) and the bounds (1)."""
        code, core, bounds = self._code, self._domain.core, self._domain.bounds
        share = code.variable(outwards * outwards * outwards)
        with code.when(halvings > 0):
            for _ in code.range(0, self._stream.below(1 + halvings)):
                share.value *= 0.5
        for i in code.range(0, self._size):
            low, high = (core[side, i] + share.value * (bounds[side, i] - core[side, i]) for side in (0, 1))
            for t in code.range(0, count):
                self._points[t, i] = low + (high - low) * self._stream.uniform()

    def shake(self, count: Whole) -> None:
        code, stream = self._code, self._stream
        strength = 0.5 / (code.whole(1) << stream.below(1 + stream.below(16))).spread(1)
        for t in code.range(0, count):
            for i in code.range(0, self._size):
                self._points[t, i] += strength * self._domain.unit[i] * (2.0 * stream.uniform() - 1.0)

    def copy(self, tracks: _Tracks, track: Whole, start: Whole, first: Index, stop: Whole) -> None:
        code, begin, end = self._code, tracks.firsts[track], tracks.firsts[track + 1]
        row = code.variable(tracks.row(track, start))
        for t in code.range(first, stop):
            source, target = tracks.points.part(row.value), self._points.part(t)
            for i in code.range(0, self._size):
                target[i] = source[i]
            row.value = (row.value + 1 < end).choose(row.value + 1, begin)
        code.forget(row)

    def _copy_the_best(
        self, tracks: _Tracks, gap_at: Callable[[Whole, Whole], Vector], lead: int, first: Index, stop: Whole
    ) -> None:
        """Of a few random places take that with the least gap, and copy what begins `lead` steps after it."""
        code = self._code
        least, best = (
            code.variable(code.number(math.inf, 1)),
            [code.variable(code.whole(0)) for _ in range(2)],
        )
        for _ in code.range(0, code.whole(2) << self._stream.below(4)):
            track, start = tracks.anywhere()
            gap = gap_at(track, start)
            with code.when((gap < least.value).any()):
                least.value, best[0].value, best[1].value = gap, track, start + lead
        code.forget(least)
        self.copy(tracks, code.forget(best[0]), code.forget(best[1]), first, stop)
