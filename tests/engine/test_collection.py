import ast
import gc
from contextlib import contextmanager

import numpy as np
import pytest

from stallwart._base.errors import InputError
from stallwart._base.syntax import read_formula
from stallwart.engine.proofs.progress import packed, unpacked


@contextmanager
def parsing_in_collections():
    """Another thread can parse during any collection. This does so during each, and makes them frequent."""

    def parse(phase, info):
        ast.parse("1")

    thresholds = gc.get_threshold()
    gc.callbacks.append(parse)
    gc.set_threshold(1, 10**6, 10**6)
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)
        gc.callbacks.remove(parse)


def test_a_formula_is_read_while_others_parse():
    with parsing_in_collections():
        terms = read_formula("1 - a*x")
    assert [term.text for term in terms] == ["1", "a", "x", "mul", "sub"]


def test_the_arrays_of_a_proof_are_read_while_others_parse():
    with parsing_in_collections():
        arrays = unpacked(packed(np.arange(2), np.eye(1)))
    assert [array.tolist() for array in arrays] == [[0, 1], [[1.0]]]


def test_garbage_is_collected_again_after_a_mistake_in_a_formula():
    with pytest.raises(InputError):
        read_formula("1 +")
    assert gc.isenabled()
