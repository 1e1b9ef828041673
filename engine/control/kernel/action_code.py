"""The machine code for each kind of action."""

from collections.abc import Iterable, Iterator

from stallwart.engine.compiler.native.blocks import WIDTH
from stallwart.engine.compiler.native.cache import register_width
from stallwart.engine.compiler.native.code import Code, Index, Rows, Wholes
from stallwart.engine.compiler.native.normals import SPLITMIX_STEP
from stallwart.engine.compiler.native.vector import Whole
from stallwart.engine.control.iteration import actions
from stallwart.engine.control.iteration.rows import Row, Status
from stallwart.engine.control.kernel.capture import CaptureWriter
from stallwart.engine.control.kernel.following import follow_target
from stallwart.engine.control.kernel.layout import Slot, layout_of
from stallwart.engine.control.kernel.nearest import find_nearest
from stallwart.engine.control.kernel.noise import CLOCK, STATE, draws_per_stream
from stallwart.engine.control.kernel.passes import PackWriter
from stallwart.engine.control.kernel.shape import Shape


def action_kernel(lists: actions.ActionLists, shape: Shape) -> Code:
    """kernel(block, table, number) carries out the action of that number, in the first lane."""
    code = Code(3)
    writer, every = ActionWriter(code, lists, shape), lists.every_action
    for number in code.cases(code.arguments[2], len(every)):
        writer.write([every[number]], code.whole(1))
    return code


class ActionWriter:
    """The code's first two arguments are the block of rows and the table of whole numbers."""

    def __init__(self, code: Code, lists: actions.ActionLists, shape: Shape) -> None:
        self._code, self._lists, self._shape, self._layout = code, lists, shape, layout_of(lists, shape)
        # Comparisons of vectors that are wider than a register are slow.
        self._width = register_width()
        self._packs = Rows(code.arguments[0], shape.lanes, self._width)
        # With many variables, a cache line is gone before the next pack could use its other half.
        self._passed = Rows(code.arguments[0], shape.lanes, self._width if shape.is_unrolled else WIDTH)
        self._table = Wholes(code.arguments[1])

    def write(self, in_order: Iterable[actions.Action], live: Whole) -> None:
        code, layout, numbers = self._code, self._layout, self._table
        for action in in_order:
            match action:
                case actions.Pass():
                    for at in self._each_pack(action, live):
                        self._pack_writer(action, at).write()
                case actions.Predict(source, target, place):
                    steps, rows = numbers[layout.counts + place], map(self._address, (source, target))
                    code.call(numbers[Slot.MODEL_ROUTINE], *rows, self._model_parameters(), steps, live)
                case actions.StepPlant():
                    self._advance(action, live)
                case actions.Measure(source, target, stream):
                    self._add_noise(source, target, Row.MEASUREMENT_NOISE, stream, live)
                case actions.ComputeG2(source):
                    rows = map(self._address, ("g2", source, Row.MU, Row.BOUND, "moduli"))
                    further = (numbers[k] for k in (Slot.DERIVATIVE_ROUTINE, Slot.PERIOD, Slot.M, Slot.N))
                    code.call(numbers[Slot.G2_ROUTINE], *rows, self._model_parameters(), *further, live)
                case actions.FindNearest():
                    find_nearest(code, self._shape, layout, numbers, action, live)
                case actions.FollowTarget():
                    follow_target(code, self._shape, layout, numbers, action, live)
                case actions.Capture():
                    self._capture(action, live)

    def _each_pack(self, action: actions.Pass, live: Whole) -> Iterator[Whole]:
        """The first lane of each pack. The last may end in idle lanes, whose numbers nobody reads."""
        yield from self._code.range(0, live, self._passed.width)
        for history in (row for row in action.targets if row in self._layout.histories):
            self._turn(history)

    def _pack_writer(self, action: actions.Pass, at: Whole) -> PackWriter:
        return PackWriter(self._code, self._shape, self._layout, self._passed, self._table, action, at)

    def _advance(self, action: actions.StepPlant, live: Whole) -> None:
        code, numbers = self._code, self._table
        steps = numbers[self._layout.counts + action.place]
        source, target = self._address(action.source), self._address(action.target)
        parameters = self._packs.after(self._layout.parameters).address
        clock = [self._address(Row.ELAPSED)] if self._shape.has_own_time else []
        draws = len(actions.STREAMS) * draws_per_stream(self._shape.size)

        def take(start: Whole, first: Index, count: Index) -> None:
            rows = map(self._address, (Row.DIFFUSION, Row.DIFFUSION_STEP, Row.GENERATOR))
            noise = [*rows, first * draws, draws] if action.diffuses else []
            code.call(numbers[Slot.PLANT_ROUTINE], start, target, parameters, count, live, *clock, *noise)

        if action.has_noise or action.check:
            is_noisy = numbers[Slot.IS_QUIET] < 1
            calls, each = (
                (steps, 1) if action.check else (is_noisy.choose(steps, 1), is_noisy.choose(1, steps))
            )
            for step in code.range(0, calls):
                take((step < 1).choose(source, target), step, each)
                if action.has_noise:
                    with code.when(is_noisy):
                        stream = actions.PLANT_STREAM + step * len(actions.STREAMS)
                        self._add_noise(action.target, action.target, Row.NOISE, stream, live)
                if action.check:
                    self.write([action.check], live)
        else:
            take(source, 0, steps)
        if action.is_random:
            generator, drawn = self._packs.after(self._layout.rows[Row.GENERATOR]), steps * draws
            ahead = (drawn * SPLITMIX_STEP).spread_bits(self._width)
            for at in code.range(0, live, self._width):
                generator[STATE, at] = (generator[STATE, at].bits() + ahead).as_double()
                if action.diffuses:
                    generator[CLOCK, at] += drawn.spread(self._width)

    def _add_noise(self, source: str, target: str, levels: str, stream: Index, live: Whole) -> None:
        rows = map(self._address, (source, target, levels, "moduli", Row.GENERATOR))
        self._code.call(self._table[Slot.NOISE_ROUTINE], *rows, stream, live)

    def _capture(self, action: actions.Capture, live: Whole) -> None:
        code, rows, length = self._code, self._layout.rows, self._table[self._layout.counts + action.place]

        def is_due(block: Rows, at: Whole, width: int) -> Whole:
            first = block[rows[Row.CAPTURE_BEGINS], at]
            is_complete = block[rows["iterations"], at] >= first + length.spread(width)
            return (is_complete & (block[rows["status"], at] < Status.DIVERGED)).any()

        for at in code.range(0, live, self._width):
            with code.when(is_due(self._packs, at, self._width)):
                for lane in code.range(at, (at + self._width).at_most(live)):
                    with code.when(is_due(Rows(code.arguments[0], self._shape.lanes), lane, 1)):
                        CaptureWriter(code, self._shape, self._layout, self._table, action, lane).write()

    def _turn(self, history: str) -> None:
        """A history is a ring in which all lanes are at the same place. Its oldest value is read, and then replaced."""
        cursor, numbers = self._layout.cursor(history), self._table
        following = numbers[cursor] + self._layout.sizes[history]
        numbers[cursor] = (following < numbers[cursor + 2]).choose(following, numbers[cursor + 1])

    def _model_parameters(self) -> Whole:
        return self._packs.after(self._table[Slot.MODEL]).address

    def _address(self, row: str) -> Whole:
        return self._packs.after(self._layout.rows[row]).address
