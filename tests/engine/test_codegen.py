import numpy as np
import pytest

from stallwart.engine.systems.maps import Map
from stallwart.engine.systems.stepping import images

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
