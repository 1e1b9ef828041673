"""Where a map is not continuous."""

from stallwart.engine.formulas.graph import CONDITIONS, LOGIC, Graph, Program


def jump_program(program: Program) -> Program | None:
    """Numbers that are constant between a map's jumps, or None if it has none. The inputs are the map's.

    They are the truth of each condition, each sign and floor, the quotient of each mod, and for each atan2(y, x)
    the side of its cut: 1 above and -1 below where x < 0, and 0 elsewhere. One in a case that is not taken is 0.
    An angle's wrap is no jump, and neither is one that only the parameters move.
    """
    graph, varies = Graph(program.nodes), list[bool]()
    for op, operands, _ in program.nodes:
        varies.append(op == "state" or any(varies[operand] for operand in operands))
    # Of `a < b and c < d`, only the whole matters.
    used = {operand for node in program.nodes if node.op not in LOGIC for operand in node.operands}
    used.update(program.outputs)
    sides = []
    for number, taken in sorted(_when_taken(graph, program).items()):
        if varies[number] and number in used and (side := _side(graph, number)) is not None:
            sides.append(side if taken is None else graph.apply("choose", taken, side, graph.constant(0.0)))
    return Program.extract(graph, list(dict.fromkeys(sides))) if sides else None


def _side(graph: Graph, number: int) -> int | None:
    op, operands, _ = graph.nodes[number]
    if op == "mod":
        return graph.apply("quotient", *operands)
    if op == "atan2":
        zero = graph.constant(0.0)
        return graph.apply(
            "choose", graph.apply("below", operands[1], zero), graph.apply("sign", number), zero
        )
    return number if op in (*CONDITIONS, "sign", "floor") else None


def _when_taken(graph: Graph, program: Program) -> dict[int, int | None]:
    """For each node the condition under which it reaches an output, or None for always."""
    found: dict[int, int | None] = dict.fromkeys(program.outputs)
    for number, (op, operands, _) in reversed(list(enumerate(program.nodes))):
        for place, operand in enumerate(operands):
            taken = found[number]
            if op == "choose" and place:
                case = operands[0] if place == 1 else graph.apply("opposite", operands[0])
                taken = case if taken is None else graph.apply("both", taken, case)
            if (other := found.get(operand, taken)) != taken:
                taken = None if other is None or taken is None else graph.apply("either", other, taken)
            found[operand] = taken
    return found
