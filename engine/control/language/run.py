"""What a law or a rule sees of a run, and the graph that it leaves."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from stallwart._base import limits
from stallwart._base.arithmetic import OPERATIONS
from stallwart._base.errors import InputError, brief, located, unknown
from stallwart.engine.compiler.formulas.graph import Graph, Node
from stallwart.engine.compiler.formulas.translate import Translator
from stallwart.engine.control.language.history import History
from stallwart.engine.control.language.values import Kind, Value, as_numbers, dot, spread, where
from stallwart.engine.control.language.window import FollowedTarget, Numbers, ReadingWindow
from stallwart.engine.wiring import Wiring

LAW_NAMES = ("x", "r", "g1", "p", "mu", "push")
RULE_NAMES = ("x", "r", "g1", "p", "mu", "g2", "g2_slope")
# A step must return one of these. Each has its kind, and the words for it in a message.
_NEXT_STATE = "vector", "the next state, a vector such as x + gain*r"
_NEXT_MU = "number", "the next mu, a number"
_CHANGE = "number", "the change of the actuator, a number"
_CHANGES = "list", "a list with the perturbation of each actuator"


class Memory:
    """A run's own numbers and vectors, as attributes. What is assigned to one is there at the next step."""

    def __init__(self, values: dict[str, Value]) -> None:
        vars(self).update(values)

    def __getattr__(self, name: str) -> Value:
        raise InputError(unknown("memory", name, vars(self)))

    def __setattr__(self, name: str, given: Any) -> None:
        old = getattr(self, name)
        new = as_numbers(old.like(given))
        if new.is_vector != old.is_vector:
            raise InputError(
                f"{name} is a vector, as its first value is, and here it gets a number"
                if old.is_vector
                else f"{name} is a number, as its first value is, and here it gets a vector; "
                "take its norm, or begin with a vector such as 0*x"
            )
        vars(self)[name] = new


class Run:
    """The first argument of a law or rule. `sw.Law.from_function` describes it for users."""

    x: Value
    r: Value
    g1: Value
    p: Value
    mu: Value
    push: Value
    g2: Value
    g2_slope: Value

    def __init__(self, *, is_rule: bool, states: Iterable[str] = ()) -> None:
        self._formulas, self._is_rule, self._states = Translator(Graph()), is_rule, set(states)
        self._memories: list[tuple[dict[str, Value], Memory]] = []
        self._result = _NEXT_MU if is_rule else _NEXT_STATE
        # Messages name these keys, for the result and for the formulas of memories.
        self._result_key, self._update_key = "update.mu" if is_rule else "step", "update"
        self.x, self.p, self.mu = self._input("x", "state"), self._input("p"), self._input("mu")
        if is_rule:
            self.r, self.g1 = self._input("r", "vector"), self._input("g1")
            self.g2, self.g2_slope = self._input("g2"), self._input("g2_slope")
        else:
            self.r = self.f(self.x, self.p) - self.x
            self.g1, self.push = dot(self.r, self.r), self._input("push", "vector")

    def __getattr__(self, name: str) -> Value:
        if name.startswith("_"):
            raise AttributeError(name)
        known = [*(RULE_NAMES if self._is_rule else (*LAW_NAMES, "f")), "past", "history", "memory"]
        raise InputError(unknown(f"part of a {'rule' if self._is_rule else 'law'}'s run", name, known))

    def f(self, state: Any, steps: Any = 1) -> Value:
        """The model applied so many times."""
        if self._is_rule:
            raise InputError("a rule cannot apply the map; it sees r, which is f(x, p) - x")
        start, count = self.x.like(state), self._count(steps)
        if not start.is_vector:
            raise InputError("f takes a vector, such as x, and here it has a number")
        op, operands, _ = self._formulas.graph.nodes[start.node]
        if op == "f":
            # Points of one trajectory are then computed in one go.
            start = Value(self._formulas, operands[0], "state")
            count = Value(self._formulas, operands[1], "number") + count
        return as_numbers(start).derive("f", count, kind="state")

    def past(self, value: Any, steps: Any) -> Value:
        """The value so many steps ago. Until there have been that many, it is the present one, and `push` is 0."""
        present = as_numbers(self.x.like(value))
        return present.derive("past", self._count(steps), kind=present.kind)

    def history(self, vector: Any, length: Any, adds: Any = None, clears: Any = None) -> History:
        """The vector's latest values. It enters only where `adds` holds, and all are forgotten where `clears` does."""
        present, count = as_numbers(self.x.like(vector)), self._formulas.graph.nodes[self.x.like(length).node]
        if not present.is_vector:
            raise InputError("a history holds vectors, such as x and r, and here it has a number; use past")
        if count.op != "constant" or count.value not in range(1, limits.HISTORY_LENGTH + 1):
            raise InputError(
                f"the length of a history is a plain whole number from 1 to {limits.HISTORY_LENGTH}"
            )
        conditions = [None if each is None else self.x.like(each) for each in (adds, clears)]
        if any(each is not None and (each.is_vector or not each.is_condition) for each in conditions):
            raise InputError("a history is added to or cleared by a comparison of numbers, such as g1 < 0.1")
        first = [self._zeros()] * int(count.value)
        return History(self.memory, f"history{len(self._memories)}", present, first, *conditions)

    def memory(self, /, **firsts: Any) -> Memory:
        """Numbers or vectors that the run keeps, by their first values."""
        values = {}
        for name, given in firsts.items():
            if any(name in taken for taken, _ in self._memories):
                raise InputError(f"the memory {name} is declared twice; rename one")
            first = as_numbers(self.x.like(given))
            kind = "state" if name in self._states else first.kind
            values[name] = first.derive("memory", kind=kind, detail=name)
        self._memories.append((values, Memory(values)))
        return self._memories[-1][1]

    def _update(self, memory: Memory, name: str, value: Value) -> None:
        """Carry out a formula that was typed for a memory."""
        setattr(memory, name, value)

    def _zeros(self) -> Value:
        """A user's law is stored as formulas, which have no other way to write this."""
        zeros: Value = 0 * self.x
        return zeros

    def _input(self, name: str, kind: Kind = "number") -> Value:
        node = self._formulas.graph.input("number" if kind == "number" else "vector", name)
        return Value(self._formulas, node, kind)

    def _count(self, steps: Any) -> Value:
        count, graph = self.x.like(steps), self._formulas.graph
        for node in (graph.nodes[number] for number in graph.needed_for([count.node])):
            if node.op not in (*OPERATIONS, "constant", "setting") and node != Node("number", value="p"):
                raise InputError(
                    "a number of steps must be the same for all runs; make it of p, settings and numbers"
                )
        return count


class FullRun(Run):
    """A run with the further things that built-in laws and rules may use."""

    def __init__(
        self,
        *,
        is_rule: bool,
        states: Iterable[str],
        period: int,
        holds: bool,
        degrees_of_freedom: int,
        on_section: bool,
        moves_parameter: bool,
        estimates_state: bool,
        wiring: Wiring | None,
    ) -> None:
        super().__init__(is_rule=is_rule, states=states)
        self.divisors = [q for q in range(1, period + 1) if period % q == 0]
        # Whether the run goes on for good, where a sweep's would stop.
        self.holds = holds
        self.degrees_of_freedom = degrees_of_freedom
        self.squared_bound, self.newton_step = self._input("squared bound"), self._input("newton_step")
        self.is_angle, self.zeros = self._input("moduli", "vector") > 0, spread(self.x.like(0))
        self.per_scale = self._input("per scale", "vector")
        self._on_section = on_section
        # Only a law that works from readings is traced anew for each wiring.
        self.works_from_readings, self.wiring = wiring is not None, wiring or Wiring()
        if moves_parameter:
            self.push, self._result = self._input("push"), _CHANGE
        if estimates_state:
            self._result = _CHANGES
        # A law may report the "mu" that it chose, and whether the run "may stop" now.
        self.reports: dict[str, Value] = {}

    def nearest_target(self, state: Value, vectors: int) -> list[Value]:
        """The nearest point of the law's `TargetOrbits`, and then all its vectors. They are 0 if no point is near."""
        point = state.derive("target", kind="state", detail=(0, 1 + vectors))
        return [
            point,
            *(state.derive("target", kind="vector", detail=(1 + k, 1 + vectors)) for k in range(vectors)),
        ]

    def numbers(self, name: str, count: int) -> Numbers:
        return Numbers(self.memory, name, count)

    def window(self) -> ReadingWindow:
        return ReadingWindow(self.memory, self.wiring, self.x)

    def follow_target(
        self, point: Any, window: ReadingWindow, further: Sequence[Value], outputs: int
    ) -> FollowedTarget:
        """Apply a matrix of `TargetOrbits.by_readings` to the window, less the point's, and to the further numbers.

        If the point is 0, it is the first matrix of the nearest point, and otherwise the second of that one.
        """
        found, distance, following, *results = (
            self.x.like(point).derive(
                "followed", *window.values, *further, kind="number", detail=(k, outputs, self.wiring.readings)
            )
            for k in range(3 + outputs)
        )
        return FollowedTarget((found > 0) & window.is_full, distance, following, results)

    def without_pivot(self, vector: Value, instead: float = 0.0) -> Value:
        """The vector with a number in place of the coordinate that follows from the others on a Poincaré section."""
        return where(self._input("pivot", "vector") > 0, instead, vector) if self._on_section else vector

    def along_section(self, vector: Value) -> Value:
        """The vector with the pivot's part that keeps a state on the Poincaré section, if there is one."""
        if not self._on_section:
            return vector
        rise = dot(self._input("tilt", "vector"), self.without_pivot(vector))
        return where(self._input("pivot", "vector") > 0, rise, vector)

    def _zeros(self) -> Value:
        return self.zeros

    def permuted(self, vector: Value, matrix: Value) -> Value:
        """The vector times a signed permutation, which is a setting."""
        return vector.derive("permuted", matrix, kind="vector")


class Traced(NamedTuple):
    """One step of a law or rule. Its inputs are the nodes "number", "vector" and "setting", each with a name."""

    run: Run
    # This is what the step returns.
    result: Value
    # By name, these are each memory's values before the step and after it.
    memory: dict[str, tuple[Value, Value]]
    reports: Mapping[str, Value]
    # With several actuators, these are the perturbations of all but the first.
    further_results: tuple[Value, ...] = ()

    @property
    def graph(self) -> Graph:
        return self.result.formulas.graph

    @property
    def outputs(self) -> list[int]:
        kept = (value for pair in self.memory.values() for value in pair)
        return [value.node for value in (self.result, *kept, *self.reports.values(), *self.further_results)]

    def nodes(self, *ops: str) -> Iterator[tuple[int, Node]]:
        """The nodes of some kinds that the step depends on, with their numbers."""
        needed = ((number, self.graph.nodes[number]) for number in self.graph.needed_for(self.outputs))
        return ((number, node) for number, node in needed if node.op in ops)

    def uses(self, *inputs: str) -> bool:
        return any(node.value in inputs for _, node in self.nodes("number", "vector"))


def trace(function: Callable[..., Any], settings: Iterable[str], new_run: Callable[..., Run]) -> Traced:
    """Call `function(run, **settings)`, and check what it gives."""
    states: set[str] = set()
    while True:
        run = new_run(states=states)
        graph = run.x.formulas.graph
        given = {name: Value(run.x.formulas, graph.input("setting", name), "number") for name in settings}
        parts = dict(vars(run))
        try:
            result = function(run, **given)
        except TypeError as error:
            if f"'{type(run).__name__}'" not in str(error):
                raise
            raise InputError("the first argument is the run, and no number; its state is run.x") from error
        if changed := [name for name, value in parts.items() if vars(run)[name] is not value]:
            raise InputError(f"run.{changed[0]} cannot be changed; use a variable, or run.memory(...)")
        memory = {
            name: (first, getattr(kept, name))
            for firsts, kept in run._memories
            for name, first in firsts.items()
        }
        # A memory that is given a state holds states, whatever its first value.
        promoted = {name for name, (old, new) in memory.items() if new.kind == "state" != old.kind}
        if not promoted:
            break
        states |= promoted
    with located(run._result_key):
        reports = vars(run).get("reports", {})
        is_by_actuator = run._result is _CHANGES
        result, *further = result if is_by_actuator else [_checked(run, result)]
        in_use = _in_use(memory, [result, *reports.values(), *further])
        traced = Traced(run, result, in_use, reports, tuple(further))
        if not run._is_rule:
            _check_use_of_push(traced)
    if not is_by_actuator and len(graph.needed_for(traced.outputs)) > limits.LAW_OPERATIONS:
        raise InputError(f"it passes the limit of {limits.LAW_OPERATIONS:,} operations; simplify it")
    return traced


def _in_use(memory: dict[str, tuple[Value, Value]], results: list[Value]) -> dict[str, tuple[Value, Value]]:
    """The memories that reach the results, now or at a later step, in the order in which they are met."""
    found, graph = {}, results[0].formulas.graph
    seen: set[int] = set()
    for value in results:
        seen.update(new := graph.needed_for([value.node], seen))
        for node in (graph.nodes[number] for number in new):
            if node.op == "memory" and node.value not in found:
                found[node.value] = memory[node.value]
                results.append(memory[node.value][1])
    return found


def _checked(run: Run, result: Any) -> Value:
    kind, wanted = run._result
    if result is None or isinstance(result, dict | str):
        raise InputError(f"it gives {brief(result)}; return {wanted}")
    value = run.x.like(result)
    found = "comparison" if value.is_condition else "vector" if value.is_vector else "number"
    if found not in kind.split(" or "):
        advice = "; norm(v) and dot(v, w) make numbers of vectors" if found == "vector" else ""
        raise InputError(f"this is a {found}, and it must be {wanted}{advice}")
    return value


def _check_use_of_push(traced: Traced) -> None:
    """The present perturbation follows from the step, so only updates and later steps can know it."""
    depends: list[bool] = []
    for number, node in enumerate(traced.graph.nodes):
        through = node.op != "past" and any(depends[operand] for operand in node.operands)
        depends.append(through or number == traced.run.push.node)
    if any(depends[value.node] for value in (traced.result, *(first for first, _ in traced.memory.values()))):
        raise InputError(
            "the perturbation follows from the step, so it is not known yet; the last one is past(push, 1)"
        )
