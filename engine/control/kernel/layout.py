"""Where an iteration's rows lie in a block of lanes, and its whole numbers in a table."""

from functools import lru_cache

from stallwart.engine.control.iteration import actions
from stallwart.engine.control.iteration.rows import G2_ROWS, GIVEN, HISTORY, MEMORY, PARAMETER, SCRATCH, Row
from stallwart.engine.control.kernel.linear_system import linear_system_rows
from stallwart.engine.control.kernel.noise import GENERATOR_ROWS
from stallwart.engine.control.kernel.objective import workspace_rows
from stallwart.engine.control.kernel.shape import Shape
from stallwart.engine.control.language.values import vector_nodes


class Slot:
    """The places of the first numbers in the table. The counts come last."""

    LIVE, NEXT_RUN, QUEUE_END, ROUNDS_LEFT, ROWS, CELL_WIDTH, PERIOD, M, N, CHECKED_STEPS = range(10)
    # The first row of the model's parameters.
    MODEL = 10
    # The address of the table of target orbits, and the number of its rows.
    TARGETS, TARGET_ROWS = range(11, 13)
    # The addresses of the plant's routines, and then those of the model's.
    PLANT_ROUTINE, JACOBIAN_ROUTINE, ARRIVAL_ROUTINE, NOISE_ROUTINE = range(13, 17)
    MODEL_ROUTINE, DERIVATIVE_ROUTINE, G2_ROUTINE = range(17, 20)
    # This is 1 while the noise of all runs has the level 0, so that none need be drawn.
    IS_QUIET = 20
    # From here on, each history has its present row, its first row, and the row after its last.
    HISTORIES = 21


class Layout:
    """First come the rows that belong to no run. Those from `record` on move with their run from lane to lane.

    They are its record, "state", "x", its memory, the numbers that its cell gives, the plant's parameters, the
    model's if they differ, and its histories. After them, a capture has rows for a copy of one run's parameters.
    """

    def __init__(self, lists: actions.ActionLists, shape: Shape) -> None:
        every, sizes = lists.every_action, {Row.MU: 1, Row.BOUND: 1}
        # The sources and the targets of a matrix must each lie together, so they are placed first.
        for action in sorted(every, key=lambda action: not isinstance(action, actions.FollowTarget)):
            sizes |= {row: shape.size if is_vector else 1 for row, is_vector in rows_of(action).items()}
        self.rows: dict[str, int] = {}
        self._end = 0
        self.has_g2 = any(isinstance(action, actions.ComputeG2) for action in every)
        if self.has_g2:
            self._place(dict.fromkeys(G2_ROWS, 1))
            self._place({"g2 workspace": workspace_rows(shape.size) - len(G2_ROWS)})
        self.is_random = any(isinstance(action, actions.StepPlant) and action.is_random for action in every)
        if self.is_random:
            sizes[Row.GENERATOR] = len(GENERATOR_ROWS)
        if any(isinstance(action, actions.StepPlant) and action.diffuses for action in every):
            sizes |= {Row.DIFFUSION: shape.size, Row.DIFFUSION_STEP: 1}
        self.holds = any(isinstance(action, actions.Capture) for action in every)
        if self.holds:
            self._place({"capture workspace": shape.size * (2 * shape.columns_by_lane + 3)})
            self._place({"linear system": linear_system_rows(shape)})
        groups = {
            purpose: {row: size for row, size in sizes.items() if row.startswith(purpose)}
            for purpose in (SCRATCH, MEMORY, GIVEN, HISTORY)
        }
        self._place(dict.fromkeys(["moduli", "next"], shape.size) | groups[SCRATCH])
        self.record = self._place(dict.fromkeys(shape.record, 1) | dict.fromkeys(["state", "x"], shape.size))
        self.memory, self.given = self._place(groups[MEMORY]), self._place(groups[GIVEN])
        self.parameters = self._end
        for row in (row for row in sizes if row.startswith(PARAMETER)):
            self.rows[row] = self.parameters + int(row.removeprefix(PARAMETER))
        self.sizes, self.given_rows = sizes, list(groups[GIVEN])
        # The latest states come last, since a checkpoint leaves them out.
        self.histories = sorted(groups[HISTORY], key=lambda row: row == Row.LATEST_STATES)
        self.counts = Slot.HISTORIES + 3 * len(self.histories)
        self.cursors = slice(Slot.HISTORIES, self.counts)

    def cursor(self, history: str) -> int:
        return Slot.HISTORIES + 3 * self.histories.index(history)

    def _place(self, sizes: dict[str, int]) -> int:
        first = self._end
        for row, size in sizes.items():
            self.rows[row], self._end = self._end, self._end + size
        return first


layout_of = lru_cache(maxsize=1024)(Layout)


def rows_of(action: actions.Action) -> dict[str, bool]:
    """Each row that the action touches, and whether it holds a vector."""
    match action:
        case actions.Pass(program, targets):
            is_vector = vector_nodes(program.nodes)
            read = {node.value: node.op == "vector" for node in program.nodes if isinstance(node.value, str)}
            written = zip(targets, program.outputs, strict=True)
            return read | {row: is_vector[output] for row, output in written}
        case actions.Capture():
            vectors = dict.fromkeys([Row.PER_SCALE, Row.RADIUS_WEIGHTS, Row.CAPTURED_POINT], True)
            return {Row.CAPTURE_BEGINS: False, Row.RADIUS: False} | vectors
        case actions.ComputeG2(source):
            return {source: True}
        case actions.FindNearest(source, targets):
            return dict.fromkeys([source, *targets], True)
        case actions.FollowTarget():
            return dict.fromkeys([*action.sources, *action.targets, *action.bookkeeping], False)
        case actions.Measure(source, target):
            return dict.fromkeys([source, target, Row.MEASUREMENT_NOISE], True)
        case actions.StepPlant(source, target, has_noise=True):
            return dict.fromkeys([source, target, Row.NOISE], True)
    return dict.fromkeys([action.source, action.target], True)
