"""Python operators that write LLVM instructions.

No instruction carries a fast-math flag, so each lane gets exactly the IEEE operations written,
in the order written, whatever the vector's width and the processor.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from llvmlite import ir

from stallwart.engine.compiler.native.constants import repeated

DOUBLE = ir.DoubleType()
INT64 = ir.IntType(64)


class Whole:
    """One integer or truth value, the same for all lanes."""

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder = builder
        self.value = value

    def __add__(self, other: Whole | int) -> Whole:
        return self if other == 0 else self._emit("add", other)

    def __sub__(self, other: Whole | int) -> Whole:
        return self._emit("sub", other)

    def __mul__(self, other: Whole | int) -> Whole:
        return self._emit("mul", other)

    __radd__, __rmul__ = __add__, __mul__

    def __floordiv__(self, other: Whole) -> Whole:
        return self._emit("sdiv", other)

    def __mod__(self, other: Whole) -> Whole:
        return self._emit("srem", other)

    def __and__(self, other: Whole | int) -> Whole:
        return self._emit("and_", other)

    def __xor__(self, other: Whole) -> Whole:
        return self._emit("xor", other)

    def __lshift__(self, places: Whole | int) -> Whole:
        return self._emit("shl", places)

    def __rshift__(self, places: int) -> Whole:
        return self._emit("lshr", places)

    def equals(self, other: Whole | int) -> Whole:
        return Whole(self.builder, self.builder.icmp_signed("==", self.value, self._like(other)))

    def __or__(self, other: Whole | int) -> Whole:
        return self._emit("or_", other)

    def __lt__(self, other: Whole | int) -> Whole:
        return Whole(self.builder, self.builder.icmp_signed("<", self.value, self._like(other)))

    def __gt__(self, other: Whole | int) -> Whole:
        return Whole(self.builder, self.builder.icmp_signed(">", self.value, self._like(other)))

    def choose(self, yes: Whole | int, no: Whole | int) -> Whole:
        """For a truth value, this gives `yes if self else no`."""
        return Whole(self.builder, self.builder.select(self.value, self._like(yes), self._like(no)))

    def at_most(self, bound: Whole | int) -> Whole:
        return (self < bound).choose(self, bound)

    def spread(self, width: int) -> Vector:
        """The integer as a double in every lane."""
        return self._in_every_lane(self.builder.sitofp(self.value, DOUBLE), width)

    def spread_bits(self, width: int) -> Vector:
        """The integer itself in every lane."""
        return self._in_every_lane(self.value, width)

    def _in_every_lane(self, value: Any, width: int) -> Vector:
        builder, index = self.builder, ir.IntType(32)
        first = builder.insert_element(ir.VectorType(value.type, width)(None), value, index(0))
        return Vector(builder, builder.shuffle_vector(first, first, ir.VectorType(index, width)(None)))

    def _like(self, other: Whole | int) -> Any:
        return other.value if isinstance(other, Whole) else INT64(other)

    def _emit(self, instruction: str, other: Whole | int) -> Whole:
        return Whole(self.builder, getattr(self.builder, instruction)(self.value, self._like(other)))


class Vector:
    """Doubles, integers or truth values side by side."""

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder = builder
        self.value = value

    def like(self, other: Vector | float) -> Vector:
        """`other` itself, or that number in every lane."""
        if isinstance(other, Vector):
            return other
        return Vector(self.builder, repeated(self.value.type, other))

    def __add__(self, other: Vector | float) -> Vector:
        return self._emit("add" if self._is_integer else "fadd", other)

    def __sub__(self, other: Vector | float) -> Vector:
        return self._emit("sub" if self._is_integer else "fsub", other)

    def __mul__(self, other: Vector | float) -> Vector:
        return self._emit("mul" if self._is_integer else "fmul", other)

    def __truediv__(self, other: Vector | float) -> Vector:
        return self._emit("fdiv", other)

    def remainder(self, other: Vector) -> Vector:
        """C's fmod, which is exact and slow."""
        return self._emit("frem", other)

    def __radd__(self, other: float) -> Vector:
        return self + other

    def __rsub__(self, other: float) -> Vector:
        return self.like(other) - self

    def __rmul__(self, other: float) -> Vector:
        return self * other

    def __rtruediv__(self, other: float) -> Vector:
        return self.like(other) / self

    def __neg__(self) -> Vector:
        return Vector(self.builder, self.builder.fneg(self.value))

    def __abs__(self) -> Vector:
        return self.call("fabs")

    def __and__(self, other: Vector | int) -> Vector:
        return self._emit("and_", other)

    def __or__(self, other: Vector | int) -> Vector:
        return self._emit("or_", other)

    def __xor__(self, other: Vector) -> Vector:
        return self._emit("xor", other)

    def __invert__(self) -> Vector:
        return Vector(self.builder, self.builder.not_(self.value))

    def __lshift__(self, places: int) -> Vector:
        return self._emit("shl", places)

    def __rshift__(self, places: int) -> Vector:
        return self._emit("lshr", places)

    def __lt__(self, other: Vector | float) -> Vector:
        return self._compare("<", other)

    def __le__(self, other: Vector | float) -> Vector:
        return self._compare("<=", other)

    def __gt__(self, other: Vector | float) -> Vector:
        return self._compare(">", other)

    def __ge__(self, other: Vector | float) -> Vector:
        return self._compare(">=", other)

    def equals(self, other: Vector | float) -> Vector:
        return self._compare("==", other)

    def is_nan(self) -> Vector:
        return Vector(self.builder, self.builder.fcmp_unordered("uno", self.value, self.value))

    def any(self) -> Whole:
        """A single truth value: whether this mask holds in some lane."""
        word = self.builder.bitcast(self.value, ir.IntType(self.value.type.count))
        return Whole(self.builder, self.builder.icmp_unsigned("!=", word, word.type(0)))

    def first_as_whole(self) -> Whole:
        first = self.builder.extract_element(self.value, ir.IntType(32)(0))
        return Whole(self.builder, self.builder.fptosi(first, INT64))

    def spread(self, width: int) -> Vector:
        """The first lane's number in every lane."""
        lanes = ir.VectorType(ir.IntType(32), width)(None)
        return Vector(self.builder, self.builder.shuffle_vector(self.value, self.value, lanes))

    def bits(self) -> Vector:
        return self._reinterpret(INT64)

    def halves(self) -> tuple[Vector, Vector]:
        """The low and the high 32 bits of each lane."""
        count, word = self.value.type.count, ir.IntType(32)
        words = self.builder.bitcast(self.value, ir.VectorType(word, 2 * count))
        places = (ir.VectorType(word, count)([*range(k, 2 * count, 2)]) for k in range(2))
        low, high = (Vector(self.builder, self.builder.shuffle_vector(words, words, each)) for each in places)
        return low, high

    def as_double(self) -> Vector:
        return self._reinterpret(DOUBLE)

    def call(self, intrinsic: str, *others: Vector | float) -> Vector:
        """Apply one of LLVM's functions of doubles, such as sqrt."""
        kind = self.value.type
        name = f"llvm.{intrinsic}.v{kind.count}{kind.element.intrinsic_name}"
        module = self.builder.module
        signature = ir.FunctionType(kind, [kind] * (1 + len(others)))
        function = module.globals.get(name) or ir.Function(module, signature, name)
        arguments = [self.value, *(self.like(other).value for other in others)]
        return Vector(self.builder, self.builder.call(function, arguments))

    def replaced(self, mask: Vector, other: Vector | float) -> Vector:
        return Vector(self.builder, self.builder.select(mask.value, self.like(other).value, self.value))

    def replace_rarely(self, mask: Vector, slow: Callable[[], Vector]) -> Vector:
        """Take a slow function's value in the masked lanes, and skip it when there are none."""
        builder, before = self.builder, self.builder.block
        with builder.if_then(mask.any().value, likely=False):
            replaced, inside = where(mask, slow(), self), builder.block
        merged = builder.phi(self.value.type)
        merged.add_incoming(self.value, before)
        merged.add_incoming(replaced.value, inside)
        return Vector(builder, merged)

    @property
    def is_mask(self) -> bool:
        return bool(self.value.type.element == ir.IntType(1))

    @property
    def _is_integer(self) -> bool:
        return isinstance(self.value.type.element, ir.IntType)

    def _emit(self, instruction: str, other: Vector | float) -> Vector:
        return Vector(self.builder, getattr(self.builder, instruction)(self.value, self.like(other).value))

    def _compare(self, relation: str, other: Vector | float) -> Vector:
        compare = self.builder.icmp_signed if self._is_integer else self.builder.fcmp_ordered
        return Vector(self.builder, compare(relation, self.value, self.like(other).value))

    def _reinterpret(self, element: Any) -> Vector:
        kind = ir.VectorType(element, self.value.type.count)
        return Vector(self.builder, self.builder.bitcast(self.value, kind))


def where(mask: Vector, yes: Vector | float, no: Vector) -> Vector:
    return no.replaced(mask, yes)


def larger(a: Vector, b: Vector | float) -> Vector:
    """The larger of the two, where `a` is no NaN. A NaN in `b` is ignored."""
    return where(a.like(b) > a, b, a)


def fma(a: Vector, b: Vector | float, c: Vector | float) -> Vector:
    """a b + c with one rounding. A processor without the instruction emulates it, to the same bits."""
    return a.call("fma", b, c)
