"""An expression graph in which equal subexpressions are one node."""

from collections.abc import Iterable
from typing import NamedTuple


class Node(NamedTuple):
    """An operation on earlier nodes, or a leaf: a constant, or a numbered input such as `state` 0."""

    op: str
    operands: tuple[int, ...] = ()
    value: float = 0


class Graph:
    """Nodes in an order fit for evaluation. A node's number is its place in the list."""

    def __init__(self, nodes: Iterable[Node] = ()) -> None:
        self.nodes = list(nodes)
        self._numbers = {node: number for number, node in enumerate(self.nodes)}

    def apply(self, op: str, *operands: int) -> int:
        return self._intern(Node(op, operands))

    def input(self, kind: str, index: int) -> int:
        return self._intern(Node(kind, value=index))

    def constant(self, value: float) -> int:
        return self._intern(Node("constant", value=value + 0.0))

    def needed_for(self, outputs: Iterable[int]) -> list[int]:
        """The nodes that the outputs depend on, depth first, so unused ones change nothing."""
        order: dict[int, None] = {}
        waiting = list(outputs)[::-1]
        while waiting:
            missing = [operand for operand in self.nodes[waiting[-1]].operands if operand not in order]
            if missing:
                waiting += missing[::-1]
            else:
                order[waiting.pop()] = None
        return list(order)

    def _intern(self, node: Node) -> int:
        if node not in self._numbers:
            self._numbers[node] = len(self.nodes)
            self.nodes.append(node)
        return self._numbers[node]


class Program(NamedTuple):
    """A finished graph with nothing unused. It holds no names, so it identifies a map's arithmetic."""

    nodes: tuple[Node, ...]
    outputs: tuple[int, ...]

    @classmethod
    def extract(cls, graph: Graph, outputs: list[int]) -> "Program":
        renumbered = {old: new for new, old in enumerate(graph.needed_for(outputs))}
        nodes = (graph.nodes[old] for old in renumbered)
        return cls(
            tuple(node._replace(operands=tuple(renumbered[o] for o in node.operands)) for node in nodes),
            tuple(renumbered[output] for output in outputs),
        )
