"""Loops, branches and memory for generated code, written with Python's own `for` and `with`.

The Python runs once, and leaves LLVM instructions behind. A routine's arguments are all 64-bit
integers: counts, and the addresses of arrays.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Generic, TypeVar

import numpy as np
from llvmlite import ir

from stallwart.engine.compiler.native.constants import pointer_to_doubles, repeated, vector_of_doubles
from stallwart.engine.compiler.native.internals import relying_on
from stallwart.engine.compiler.native.interruption import stop_if_asked
from stallwart.engine.compiler.native.vector import DOUBLE, INT64, Vector, Whole

with relying_on("llvmlite", "ir.StoreInstr.descr", "ir.Type.as_pointer"):
    from llvmlite.ir import SelectInstr, StoreInstr

SYMBOL, SETTING_SYMBOL = "routine", "setting{}"
Held = TypeVar("Held", Vector, Whole)
Index = Whole | int


class Variable(Generic[Held]):
    """A value that a loop or a branch may replace."""

    def __init__(self, value: Held) -> None:
        self.value: Held = value


class Code:
    """One routine, while it is written."""

    def __init__(self, arguments: int) -> None:
        self._module = ir.Module()
        function = ir.Function(self._module, signature(arguments), SYMBOL)
        self.builder = ir.IRBuilder(function.append_basic_block())
        self.arguments = [Whole(self.builder, argument) for argument in function.args]
        self._variables: list[Variable[Any]] = []

    def finish(self) -> str:
        self.builder.ret_void()
        return str(self._module)

    def whole(self, value: Index) -> Whole:
        return value if isinstance(value, Whole) else Whole(self.builder, INT64(value))

    def number(self, value: Whole | float, width: int) -> Vector:
        """The number in each of `width` lanes."""
        if isinstance(value, Whole):
            return value.spread(width)
        return Vector(self.builder, repeated(vector_of_doubles(width), float(value)))

    def variable(self, first: Held) -> Variable[Held]:
        self._variables.append(variable := Variable(first))
        return variable

    def forget(self, variable: Variable[Held]) -> Held:
        """Stop tracking the variable, so that later loops need not carry it, and return its last value."""
        self._variables.remove(variable)
        return variable.value

    def call(self, address: Whole, *arguments: Index) -> None:
        function = self.builder.inttoptr(address.value, signature(len(arguments)).as_pointer())
        self.builder.call(function, [self.whole(argument).value for argument in arguments])

    def call_outside(self, name: str, *arguments: Whole) -> Whole:
        """Call a function of the process by its symbol, since addresses do not last as long as cached code."""
        function = self._declared(name, len(arguments))
        return Whole(self.builder, self.builder.call(function, [argument.value for argument in arguments]))

    def address_outside(self, name: str) -> Whole:
        return Whole(self.builder, self.builder.ptrtoint(self._declared(name, 0), INT64))

    def _declared(self, name: str, arguments: int) -> Any:
        kind = ir.FunctionType(INT64, [INT64] * arguments)
        return self._module.globals.get(name) or ir.Function(self._module, kind, name)

    def table(self, numbers: np.ndarray) -> Wholes:
        """An array that becomes a part of the routine."""
        content = ir.ArrayType(ir.IntType(8), numbers.nbytes)(bytearray(numbers.tobytes()))
        data = ir.GlobalVariable(self._module, content.type, self._module.get_unique_name("table"))
        data.initializer, data.global_constant, data.linkage, data.align = content, True, "private", 8
        return Wholes(Whole(self.builder, self.builder.ptrtoint(data, INT64)), numbers.itemsize)

    def setting(self, place: int) -> Whole:
        """A number that is chosen when the routine is loaded, so that all of its values share one compilation."""
        name = SETTING_SYMBOL.format(place)
        if name not in self._module.globals:
            ir.GlobalVariable(self._module, INT64, name).initializer = INT64(0)
        return Whole(self.builder, self.builder.load(self._module.globals[name]))

    @contextmanager
    def scratch(self, doubles: int) -> Iterator[Whole]:
        """The address of heap memory for this call alone, on a cache line. A thread's stack could be too small."""
        address = self.call_outside("malloc", self.whole(8 * doubles + 64))
        yield (address + 63) & -64
        self.builder.call(ir.Function(self._module, signature(1), "free"), [address.value])

    def stack(self, doubles: int) -> Whole:
        """The address of a little memory, which costs nothing to get. This must come before any loop or branch."""
        memory = self.builder.alloca(ir.ArrayType(DOUBLE, doubles))
        memory.align = 64
        return Whole(self.builder, self.builder.ptrtoint(memory, INT64))

    def cases(self, chosen: Whole, count: int) -> Iterator[int]:
        """A `switch` on the numbers below `count`. The body runs for the chosen one, and may not replace a variable."""
        builder, after = self.builder, self.builder.append_basic_block()
        switch = builder.switch(chosen.value, after)
        carried, self._variables = self._variables, []
        for case in range(count):
            switch.add_case(INT64(case), block := builder.append_basic_block())
            builder.position_at_end(block)
            yield case
            builder.branch(after)
        self._variables = carried
        builder.position_at_end(after)

    def range(self, first: Index, stop: Index, stride: int = 1, *, unroll: bool = False) -> Iterator[Any]:
        """A `for` loop. With `unroll`, the bounds are plain numbers and the body is repeated for each."""
        if unroll:
            yield from range(first, stop, stride)  # type: ignore[arg-type]
            return
        index = self.variable(self.whole(first))
        for _ in self.repeat(lambda: index.value < stop if stride > 0 else index.value > stop):
            yield index.value
            index.value = index.value + stride
        self._variables.remove(index)

    def repeat(self, condition: Callable[[], Whole]) -> Iterator[None]:
        """A `while` loop."""
        # Writing a large routine takes seconds, so it must be possible to interrupt it.
        stop_if_asked()
        builder, before, carried = self.builder, self.builder.block, list(self._variables)
        head, body, after = (builder.append_basic_block() for _ in range(3))
        builder.branch(head)
        builder.position_at_end(head)
        for variable in carried:
            variable.value = self._merged((variable.value, before))
        at_head = [variable.value for variable in carried]
        builder.cbranch(condition().value, body, after)
        builder.position_at_end(body)
        yield
        for variable, merged in zip(carried, at_head, strict=True):
            merged.value.add_incoming(variable.value.value, builder.block)
            variable.value = merged
        self._variables = carried
        builder.branch(head)
        builder.position_at_end(after)

    @contextmanager
    def when(self, condition: Whole) -> Iterator[None]:
        before, carried = self.builder.block, list(self._variables)
        unchanged = [variable.value for variable in carried]
        with self.builder.if_then(condition.value):
            yield
            inside = self.builder.block
        for variable, old in zip(carried, unchanged, strict=True):
            if variable.value is not old:
                variable.value = self._merged((old, before), (variable.value, inside))
        self._variables = carried

    def _merged(self, *arrivals: tuple[Held, Any]) -> Held:
        phi = self.builder.phi(arrivals[0][0].value.type)
        for value, block in arrivals:
            phi.add_incoming(value.value, block)
        return type(arrivals[0][0])(self.builder, phi)


class _UnmaskedStore(StoreInstr):  # type: ignore[misc]
    """A volatile store. LLVM would otherwise mask the store of a `select`, which is twenty times as slow on AMD."""

    def descr(self, text: list[str]) -> None:
        super().descr(text)
        text[-1] = text[-1].replace("store", "store volatile", 1)


class Rows:
    """Doubles in rows of one length. `rows[i, at]` is the `width` of them in row i from column `at` on."""

    def __init__(self, address: Whole, length: Index, width: int = 1) -> None:
        self.address, self._length, self.width = address, length, width

    def __getitem__(self, place: tuple[Index, Index]) -> Vector:
        builder = self.address.builder
        return Vector(builder, builder.load(self._pointer(*place), align=8))

    def __setitem__(self, place: tuple[Index, Index], value: Vector | float) -> None:
        stored = value.value if isinstance(value, Vector) else repeated(vector_of_doubles(self.width), value)
        store = self.address.builder.store(stored, self._pointer(*place), align=8)
        if isinstance(stored, SelectInstr):
            store.__class__ = _UnmaskedStore

    def after(self, rows: Index) -> Rows:
        """The same memory, without its first rows."""
        return Rows(self.address + 8 * rows * self._length, self._length, self.width)

    def _pointer(self, row: Index, column: Index) -> Any:
        address = self.address + 8 * column + 8 * row * self._length
        return address.builder.inttoptr(address.value, pointer_to_doubles(self.width))


class Array:
    """Doubles with a stride for each index. `array[i, j]` is the `width` of them from that place on."""

    def __init__(self, address: Whole, *strides: Index, width: int = 1) -> None:
        self.address, self._strides, self._width = address, strides, width

    def __getitem__(self, place: Index | tuple[Index, ...]) -> Vector:
        return self._from(place)[0, 0]

    def __setitem__(self, place: Index | tuple[Index, ...], value: Vector | float) -> None:
        self._from(place)[0, 0] = value

    def part(self, *place: Index) -> Array:
        """The array that is left when the first indices are fixed."""
        offset = sum(8 * stride * index for stride, index in zip(self._strides, place, strict=False))
        return Array(self.address + offset, *self._strides[len(place) :], width=self._width)

    def column(self, index: Index) -> Array:
        """The array that is left when the last index is fixed."""
        return Array(self.address + 8 * self._strides[-1] * index, *self._strides[:-1], width=self._width)

    def _from(self, place: Index | tuple[Index, ...]) -> Rows:
        return Rows(self.part(*place if isinstance(place, tuple) else [place]).address, 0, self._width)


class Wholes:
    """An array of integers of `size` bytes. Only those of 8 can be written."""

    def __init__(self, address: Whole, size: int = 8) -> None:
        self.address, self._builder, self._size = address, address.builder, size

    def __getitem__(self, place: Index) -> Whole:
        return Whole(self._builder, self._builder.sext(self._builder.load(self._pointer(place)), INT64))

    def __setitem__(self, place: Index, value: Whole) -> None:
        self._builder.store(value.value, self._pointer(place))

    def _pointer(self, place: Index) -> Any:
        kind = ir.IntType(8 * self._size)
        return self._builder.inttoptr((self.address + self._size * place).value, kind.as_pointer())


def signature(arguments: int) -> Any:
    return ir.FunctionType(ir.VoidType(), [INT64] * arguments)


def to_lane(code: Code, table: Rows, row: Index, block: Rows, lane: Index, count: Index) -> None:
    """Copy a row of a table into a column of a block."""
    for i in code.range(0, count):
        block[i, lane] = table[row, i]


def from_lane(code: Code, block: Rows, lane: Index, table: Rows, row: Index, count: Index) -> None:
    for i in code.range(0, count):
        table[row, i] = block[i, lane]
