from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from stallwart.engine.compiler.native import codegen
from stallwart.engine.compiler.native.blocks import address_of, lane_rows
from stallwart.engine.compiler.native.routines import compiled
from stallwart.engine.systems import stepping
from stallwart.engine.systems.maps import Map
from stallwart.engine.systems.stepping import images, jacobians
from tests.support.examples import EVERY_FUNCTION, KICKED_ROTOR

SMALL_MAPS = [
    (["a*x*(1 - x)"], lambda a, x: [a * x * (1 - x)]),
    (["y", "x"], lambda a, x, y: [y, x]),
    (["0.25", "a"], lambda a, x, y: [0.25, a]),
    (["y", "1 - 0.1*a*abs(y)"], lambda a, x, y: [y, 1 - 0.1 * a * abs(y)]),
    (["min(z, y)*a - 1", "-x", "max(x, 0.5)"], lambda a, x, y, z: [min(z, y) * a - 1, -x, max(x, 0.5)]),
]


@pytest.mark.parametrize("count", [1, 33, 200])
@pytest.mark.parametrize(("equations", "f"), SMALL_MAPS)
def test_maps_kept_in_registers_step_each_lane_as_python_does(equations, f, count):
    map = Map("small", variables=list("xyz"[: len(equations)]), equations=equations, parameters={"a": 3})
    rng = np.random.default_rng(count)
    points, values = rng.random((count, map.dimension)), rng.uniform(3, 4, (count, 1))
    steps = rng.integers(0, 9, count)
    expected = []
    for point, (a,), length in zip(points, values, steps, strict=True):
        state = list(point)
        for _ in range(length):
            state = f(a, *state)
        expected.append(state)
    np.testing.assert_array_equal(images(map, values, points, steps), expected)


CASES = Map(
    "cases",
    variables=["x", "y", "z", "w"],
    equations=["where(x < 0.5 or y > a, mod(3*x, y), erf(z))", "x", "0.25", "atan2(y, x)*w*w + a"],
    parameters={"a": 0.7},
)


def interpreted(*arguments):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(codegen, "_MOST_WRITTEN_OUT", 0)
        return codegen.map_routine(*arguments)


@pytest.mark.parametrize("order", [0, 1, 2])
@pytest.mark.parametrize("map", [EVERY_FUNCTION, KICKED_ROTOR, CASES], ids=lambda map: map.name)
@pytest.mark.slow
def test_an_interpreted_routine_has_the_bits_of_one_written_out(map, order):
    size, rng = map.dimension, np.random.default_rng(order)
    source, parameters = lane_rows(order * size * (size + 1) or size), lane_rows(len(map.parameters))
    source[:] = rng.uniform(0.15, 0.6, source.shape)
    parameters[:] = np.reshape(map.parameter_values(), (-1, 1)) * rng.uniform(0.9, 1, parameters.shape)
    for steps, live in [(0, 96), (1, 1), (3, 41), (2, 96)]:
        found, expected = np.zeros((2, *source.shape))
        compiled(interpreted, map.program, order)(source, found, parameters, steps, live)
        compiled(codegen.map_routine, map.program, order)(source, expected, parameters, steps, live)
        assert np.isfinite(expected[0, :live]).all()
        np.testing.assert_array_equal(found[:, :live], expected[:, :live])


def test_a_thousand_sines_are_right_on_several_threads():
    names = [f"x{i}" for i in range(32)]
    equations = [f"{x} + 0.01*({'+'.join(f'sin({y} - {x})' for y in names)})" for x in names]
    map = Map("phases", variables=names, equations=equations)
    points = np.random.default_rng(0).uniform(0, 6, (4, 100, 32))
    differences = points[0, :, None, :] - points[0, :, :, None]
    np.testing.assert_allclose(images(map, (), points[0]), points[0] + 0.01 * np.sin(differences).sum(axis=2))
    slopes = 0.01 * np.cos(differences[0])
    np.testing.assert_allclose(jacobians(map, (), points[0, 0])[0], slopes + np.diag(1 - slopes.sum(axis=1)))
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(lambda each: images(map, (), each, 30), points))
    np.testing.assert_array_equal(together, [images(map, (), each, 30) for each in points])


@pytest.mark.parametrize("write", [codegen.map_routine, interpreted])
def test_a_routine_can_carry_fewer_columns(write):
    whole, parameters = lane_rows(5, 4), lane_rows(1)
    whole[:] = np.random.default_rng(0).random(whole.shape)
    part, before = whole.copy(), whole.copy()
    compiled(write, CASES.program, 1)(whole, whole, parameters, 2, 96)
    compiled(write, CASES.program, 1, 2)(part, part, parameters, 2, 96)
    np.testing.assert_array_equal(part, [*whole[:3], *before[3:]])


def test_the_address_of_an_array_is_numpy_s():
    table = np.arange(12.0).reshape(3, 4)
    for array in (table, table[1:], table.T, table[:0], np.frombuffer(bytes(16))):
        assert address_of(array) == array.ctypes.data


def test_rows_take_their_own_numbers_of_steps_over_several_stages(monkeypatch):
    monkeypatch.setattr(stepping, "BRIEF_WORK", 1)
    steps = np.arange(200) * 37 % 1700
    counter = Map("counter", variables="x", equations="x + 1")
    assert images(counter, (), np.zeros((len(steps), 1)), steps)[:, 0].tolist() == steps.tolist()
