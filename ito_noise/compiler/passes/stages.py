"""Groups the nodes of an array graph into the loops of a kernel.

Operations on single elements share a loop, and their results stay in registers. A move, a fold or a call may read any
element, so its operands must first be complete and in memory. The *level* of a node counts how often that has to be
waited for. A stage computes all that must be in memory on one level and has one size.
"""

from collections import defaultdict
from collections.abc import Sequence

from ito_noise.compiler.graph import ancestors
from ito_noise.kernel.loops import LEAVES, RESULTS, Stage
from ito_noise.kernel.program import Node

_IN_MEMORY = ("state", "move", "fold", "call")  # no loop computes these along the way


class Schedule:
    """It holds the stages, the level of each call, and the nodes that need a place in memory."""

    def __init__(self, nodes: Sequence[Node], results: Sequence[int]) -> None:
        self.nodes, self.live = nodes, ancestors(nodes, results)
        self._levels: dict[int, int] = {}
        self._shared: set[int] = set()  # single values that are the same on all paths, which any loop may compute
        self.stored = set(results)
        for index in self.live:
            self._place(index)
        for size in {nodes[i].shape for i in results}:  # nothing waits for a result, so they share their last loop
            same = [i for i in results if nodes[i].shape == size]
            self._levels |= dict.fromkeys(same, max(self._levels[i] for i in same))
        self.calls = {i: self._levels[i] for i in self.live if nodes[i].op == "call"}
        self.levels = 1 + max(self._levels.values())
        self.stages = self._stages()

    def _is_at_hand(self, operand: int, index: int) -> bool:
        """True if the loop that computes a node can compute this operand of it too."""
        node, given = self.nodes[index], self.nodes[operand]
        if node.op in _IN_MEMORY or given.op in _IN_MEMORY:
            return False
        return given.shape == node.shape or operand in self._shared

    def _readable_from(self, index: int) -> int:
        """Gives the first level on which the node can be read from memory."""
        return self._levels[index] + (self.nodes[index].op not in ("state", "move"))

    def _place(self, index: int) -> None:
        node, levels = self.nodes[index], [0]
        for operand in node.args:
            if node.op == "call" and self.nodes[operand].op == "column":  # torch has it already
                continue
            if self._is_at_hand(operand, index):
                levels.append(self._levels[operand])
            else:
                levels.append(self._readable_from(operand))
                self.stored.add(operand)
        self._levels[index] = max(levels)
        is_plain = node.op not in (*_IN_MEMORY, *RESULTS, "draw", "source", "store")
        if is_plain and node.shape == (1,) and self._shared.issuperset(node.args):
            self._shared.add(index)

    def _stages(self) -> tuple[Stage, ...]:
        groups: dict[tuple[int, int, int], list[int]] = defaultdict(list)
        for index in sorted(self.stored):
            op, _, _, (size,), _ = self.nodes[index]
            if op not in ("state", "move", "call"):
                groups[self._levels[index], size, index if op == "fold" else -1].append(index)

        # The order must not depend on the sizes, or they would become a part of the kernel's code.
        ordered = sorted(groups.items(), key=lambda group: (group[0][0], group[1][0]))
        done, computed_by = set[int](), []
        for (level, _, _), roots in ordered:
            computed = self._computed_for(roots, done)
            done.update(i for i in computed if i not in self._shared and self.nodes[i].op not in LEAVES)
            computed_by.append((level, roots, computed))

        stages, drawn = [], set[int]()
        for level, roots, computed in computed_by:
            stores = [i for i in computed if i in roots or (i in self.stored and i in done)]
            draws = [i for i in computed if self.nodes[i].op == "draw" and i not in drawn]
            drawn.update(draws)
            stages.append(Stage(level, tuple(draws), tuple(computed), tuple(stores)))
        return tuple(stages)

    def _computed_for(self, roots: Sequence[int], done: set[int]) -> list[int]:
        """Lists the nodes of a loop. What an earlier loop has computed is stored there, and not computed again."""
        found, waiting = set(roots), list(roots)
        for index in waiting:
            for operand in self.nodes[index].args:
                if operand in done:
                    self.stored.add(operand)
                elif operand not in found and self._is_at_hand(operand, index):
                    found.add(operand)
                    waiting.append(operand)
        return sorted(found)
