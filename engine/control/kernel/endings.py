"""Leaving out of an iteration what only the record of a finished run needs.

Nearly every iteration of nearly every run just goes on. A short test shows that, and spares the rest of the status and
half of the stores.
"""

from typing import NamedTuple

from stallwart.engine.compiler.formulas.graph import Graph, Node, Program
from stallwart.engine.control.iteration.actions import ActionLists, Pass
from stallwart.engine.control.iteration.rows import Status
from stallwart.engine.control.kernel.shape import Shape

_ONLY_RECORDED = ("status", "state", "residual", "g1", "mu")


class LastPass(NamedTuple):
    """The last pass of an iteration in two parts."""

    # This has two outputs beyond its targets, each of which is true at least for the runs that end or stall. The first
    # is the cheaper, and rules out the runs that are far from an orbit. The second rules out nearly all the others.
    always: Pass
    # For those runs, this must be carried out before the other part stores anything.
    at_the_end: Pass


def last_pass_of(lists: ActionLists, shape: Shape) -> LastPass | None:
    """There is none if a capture follows, which can end any run, or if a system's steps outweigh the pass anyway."""
    last = lists.last[-1]
    if not isinstance(last, Pass) or shape.has_own_time or not shape.is_unrolled:
        return None
    passes = (each for each in (*lists.first, *lists.later, *lists.last) if isinstance(each, Pass))
    read = {node.value for each in passes for node in each.program.nodes if node.op in ("number", "vector")}
    graph, always = Graph(last.program.nodes), dict(zip(last.targets, last.program.outputs, strict=True))
    tests = [_may_end(graph, always["status"], is_rough=is_rough) for is_rough in (True, False)]
    at_the_end = {row: always.pop(row) for row in _ONLY_RECORDED if row in always and row not in read}
    return LastPass(
        Pass(Program.extract(graph, [*always.values(), *tests]), tuple(always)),
        Pass(Program.extract(graph, [*at_the_end.values()]), tuple(at_the_end)),
    )


def _may_end(graph: Graph, status: int, *, is_rough: bool) -> int:
    """A condition that holds wherever the status is not RUNNING.

    Of tests that must all hold, it asks one: the first, or if it is to be rough, one with a constant bound.
    """
    running = Node("constant", value=float(Status.RUNNING))
    op, operands, _ = graph.nodes[status]
    if op != "where":
        return graph.apply("not", graph.apply("eq", status, graph.add(running)))
    test, *cases = operands
    ends = [graph.nodes[case].op == "constant" and graph.nodes[case] != running for case in cases]
    if ends[0]:
        parts = _parts_of(graph, test)
        test = next((part for part in parts if is_rough and _has_constant_bound(graph, part)), parts[0])
    reasons = [
        reason if is_end else _may_end(graph, case, is_rough=is_rough)
        for case, is_end, reason in zip(cases, ends, (test, graph.apply("not", test)), strict=True)
        if graph.nodes[case] != running
    ]
    return graph.apply("or", *reasons) if len(reasons) > 1 else reasons[0]


def _parts_of(graph: Graph, test: int) -> list[int]:
    op, operands, _ = graph.nodes[test]
    return [part for each in operands for part in _parts_of(graph, each)] if op == "and" else [test]


def _has_constant_bound(graph: Graph, test: int) -> bool:
    op, operands, _ = graph.nodes[test]
    return op == "le" and graph.nodes[operands[1]].op == "constant"
