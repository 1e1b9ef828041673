import math

import mpmath
import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import stallwart as sw
from stallwart.engine.systems.stepping import images, jacobians
from tests.support import scalar
from tests.support.controls import make_control, probe
from tests.support.examples import DISCRETE_MAPS, EVERY_FUNCTION, KICKED_ROTOR, network


def one_variable(formula, **keys):
    return sw.Map("f", variables=["x"], equations=[formula], **keys)


def value(formula, x, **keys):
    map = one_variable(formula, **keys)
    return images(map, map.parameter_values(), [x])[0, 0]


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("1 - 2*x^2", -17),
        ("-x^2", -9),
        ("2^x**2", 512),
        ("x^-2 * 18", 2),
        ("x^0", 1),
        ("(-x)^17", -(3**17)),
        ("1/2*x", 1.5),
        ("x² − 2·x + 007", 10),
        ("max(1, x, 2) + min(x, -1)", 2),
        (" x\n + .5e1 ", 8),
        ("pi", math.pi),
        ("0.1234567890123456789", 0.1234567890123456789),
        ("x + 1e17 - 1e17", 0),
        ("+".join(["x"] * 900), 2700),
    ],
)
def test_formulas_mean_what_they_say(formula, expected):
    assert value(formula, 3.0) == expected


@pytest.mark.parametrize("name", ["lambda", "E", "I", "gamma", "pi", "μ", "if", "None", "self", "name"])
def test_any_word_can_be_a_parameter(name):
    assert value(f"{name}*x", 3.0, parameters={name: 2}) == 6


def test_expressions_may_come_in_any_order():
    assert value("b", 3.0, expressions={"b": "a + 1", "a": "x*x"}) == 10


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"equations": "__import__('os').system('true')"}, "equations: .*not code"),
        ({"equations": "x.real"}, "not code"),
        ({"equations": "[x for x in x]"}, "not allowed"),
        ({"equations": "x if x else x"}, "not a formula"),
        ({"equations": lambda x: x}, "formulas, not code"),
        ({"equations": "2x"}, r"every product with \*"),
        ({"equations": "x(1 - x)"}, r"write x\*\("),
        ({"equations": "x % 1"}, "modulo"),
        ({"equations": "9^9^9^9"}, "power .* too large"),
        ({"equations": "x**99999999"}, "power .* too large"),
        ({"equations": "x*(10^300)^2"}, "too large"),
        ({"equations": "1e999"}, "too large"),
        ({"equations": "x/(1 - 1)"}, "divides by zero"),
        ({"equations": "sinn(x)"}, "did you mean sin"),
        ({"equations": "ln(x)"}, "write log"),
        ({"equations": "sin(x, x)"}, "one argument"),
        ({"equations": "rate*x", "parameters": {"rates": 1}}, "unknown symbol 'rate'; did you mean rates"),
        ({"equations": ""}, "empty"),
        ({"equations": "x+" * 6000 + "x"}, "limit is 10,000"),
        ({"equations": "(" * 4000 + "x" + ")" * 4000}, "nested 4000 deep"),
        ({"equations": "-" * 9000 + "x"}, "too deeply"),
        ({"equations": ["x", "x"]}, "2 entries for 1 variables"),
        ({"expressions": {"a": "b", "b": "a"}}, "circular"),
        ({"parameters": {"x": 1}}, "used twice"),
        ({"parameters": {"a": math.nan}}, "parameters.a: nan is not finite"),
        ({"modulo": {"y": 1}}, "modulo: unknown variable"),
        ({"modulo": {"x": 0}}, "not positive"),
        ({"box": [[1, 0]]}, "no interval"),
        ({"variables": [f"x{i}" for i in range(257)]}, "limit is 256"),
        ({"equation": "x"}, "did you mean equations"),
    ],
)
def test_mistakes_are_named(keys, message):
    with pytest.raises(sw.InputError, match=message):
        sw.Map("f", **{"variables": ["x"], "equations": ["x"], **keys})


FORMULAS = st.recursive(
    st.sampled_from(["x", "y", "a", "0.3", "2", "1e-2"]),
    lambda inner: st.one_of(
        st.builds("{} {} {}".format, inner, st.sampled_from("+-*/"), inner),
        st.builds("{}({})".format, st.sampled_from(["", "-", "abs"]), inner),
        st.builds("{}({}, {})".format, st.sampled_from(["min", "max"]), inner, inner),
    ),
    max_leaves=12,
)


@given(FORMULAS, st.floats(-5, 5), st.floats(-5, 5))
def test_arithmetic_has_the_bits_of_the_typed_order(formula, x, y):
    try:
        expected = eval(formula, {"x": x, "y": y, "a": 1.7})
    except ZeroDivisionError:
        assume(False)
    assume(math.isfinite(expected))
    map = sw.Map("f", variables=["x", "y"], equations=[formula, "x"], parameters={"a": 1.7})
    assert images(map, (1.7,), [x, y])[0, 0] == expected


@settings(max_examples=400)
@given(st.text("x1 .e+-*/^(),sinmax_'[", max_size=14))
def test_any_text_is_a_map_or_a_clear_error(text):
    try:
        outcome = len(one_variable(text).program.outputs)
    except sw.InputError as error:
        outcome = error.key
    assert outcome in (1, "equations")


@pytest.mark.parametrize(
    "map", [*DISCRETE_MAPS.values(), EVERY_FUNCTION, KICKED_ROTOR, network(13)], ids=lambda map: map.name
)
def test_values_and_derivatives_match_finite_differences(map):
    f, parameters, control = scalar.python_map(map), map.parameter_values(), make_control(2, 2, 1)
    for x in np.random.default_rng(1).uniform(0.15, 0.6, (2, map.dimension)):
        np.testing.assert_allclose(images(map, parameters, x)[0], f(x), rtol=1e-13)
        slopes = [np.subtract(f(x + step), f(x - step)) / 2e-6 for step in 1e-6 * np.eye(map.dimension)]
        np.testing.assert_allclose(
            jacobians(map, parameters, x)[0], np.transpose(slopes), rtol=1e-6, atol=1e-8
        )
        found = probe(map, x, 0.1, 2, 2, 1)
        expected = scalar.g2_and_slope(map, found.h, 0.1, control)
        np.testing.assert_allclose([found.g2, found.g2_slope], np.array(expected, float), rtol=1e-9)


@pytest.mark.parametrize("name", ["sigmoid", "tanh"])
def test_saturated_slopes_keep_their_digits(name):
    with mpmath.workdps(80):
        expected = float(mpmath.diff(getattr(mpmath, name), 40))
    assert jacobians(one_variable(f"{name}(x)"), (), [40.0])[0, 0, 0] == pytest.approx(
        expected, rel=1e-14, abs=0
    )
