"""The parts with which many parameter sets are judged at once: merged trajectories, distances, and columns."""

import math

import numpy as np

import stallwart as sw
from stallwart._base.dynamics import Dynamics
from stallwart._base.dynamics_table import DynamicsTable
from stallwart.engine.dynamics import growth, periods, units
from stallwart.engine.dynamics.bundle import Bundle, lengths
from stallwart.engine.dynamics.merging import distinct_rows
from stallwart.engine.dynamics.overview import overviews
from stallwart.engine.dynamics.recurrence import distances_from_start
from stallwart.engine.registry import BUILTIN_SYSTEMS


def test_rows_merge_only_if_every_bit_of_every_table_agrees():
    states = np.array([[1, 0.0], [1, 0.0], [1, -0.0], [1, -0.0], [math.nan, 0], [math.nan, 0]])
    rows, places = distinct_rows(states, np.array([1.0, 1, 1, 2, 2, 2]))
    assert (rows.tolist(), places.tolist()) == ([0, 2, 3, 4], [0, 0, 1, 2, 3, 3])
    assert [len(each) for each in distinct_rows(states[:0])] == [0, 0]


def test_following_merged_trajectories_once_changes_no_bit(monkeypatch):
    def bits():
        sets = [(a, b) for a in (0.2, 0.3675, 1.0, 1.24, 1.4, 2.5) for b in (0, 1e-3, 0.3)]
        found = overviews(BUILTIN_SYSTEMS["henon"], sets, 20_000, 3, 0)
        return [(repr(each.dynamics), each.period, each.samples.tobytes()) for each in found]

    def every_row(*tables):
        merged.append(len(tables[0]) - len(distinct_rows(*tables)[0]))
        return np.arange(len(tables[0])), np.arange(len(tables[0]))

    usual, merged = bits(), []
    for module in (growth, periods, units):
        monkeypatch.setattr(module, "distinct_rows", every_row)
    assert bits() == usual
    assert max(merged) > 10


def test_distances_from_the_start_are_those_along_the_path():
    map = sw.Map(
        "m", variables=["x", "y"], equations=["x + w + y", "y/2"], parameters={"w": 0.3}, modulo={"x": 1}
    )
    starts = np.random.default_rng(0).random((100, 2))
    rows = Bundle.at(map, (0.3,), np.array([0.25, 3.0]), starts)
    expected = lengths(rows.gaps(starts, rows.paths(8)[:, 1:], rows.scale))
    np.testing.assert_array_equal(distances_from_start(rows, starts, 7), expected)


def test_a_table_gives_back_its_rows_whatever_their_lengths():
    rows = [
        Dynamics("undecided"),
        Dynamics("escapes", (), (), (1.0, 0.5), 1000, True),
        Dynamics("regular", (-0.1, -math.inf), (0.01, math.inf), (1.0, 2.0), 8000, False),
        Dynamics("chaotic", (0.7,), (0.02,), (1.0, 1.0, 4.0), 1000, True, 0.75, 0.001),
    ]
    table = DynamicsTable.joined([DynamicsTable.of(rows[:2]), DynamicsTable.of(rows[2:])])
    assert list(map(repr, table)) == list(map(repr, rows))
    assert list(table.leading(1)) == [each.leading(1) for each in rows]
    assert list(table.replaced({2: rows[0], 1: rows[3]})) == [rows[k] for k in (0, 3, 0, 3)]
