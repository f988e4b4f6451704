"""Writes a node of a graph as a sum of monomials, so that its form can be read however it was spelt.

A monomial is a product of powers of atoms. An atom is an input, or any node that the algebra cannot take apart.
"""

import math
from collections.abc import Collection
from typing import NamedTuple

from torch import Tensor

from ito_noise.compiler.passes.lowering import Lowered

TIME = -1  # among the inputs that an atom depends on
OTHERS = -2  # Where an input stands for a block of components, the atom also depends on other members of a block.
_MOST_TERMS = 64


class Atom(NamedTuple):
    key: int  # the input; or the complement of a node
    inputs: frozenset[int]


Monomial = frozenset[tuple[Atom, float]]
Sum = dict[Monomial, float]
_ONE: Monomial = frozenset()


def power_of(monomial: Monomial, k: int) -> float:
    """Of input k; NaN if it is also inside another atom."""
    powers = [power if atom.key == k else math.nan for atom, power in monomial if k in atom.inputs]
    return sum(powers)


def powers(x: Sum, k: int) -> set[float]:
    """Those in which input k occurs, with infinity for any other way."""
    return {math.inf if math.isnan(power := power_of(each, k)) else power for each in x}


def inputs(x: Sum) -> frozenset[int]:
    return frozenset(k for monomial in x for atom, _ in monomial for k in atom.inputs)


def _added(a: Sum, b: Sum, sign: int = 1) -> Sum:
    return {each: size for each in a | b if (size := a.get(each, 0) + sign * b.get(each, 0))}


def _times(a: Monomial, b: Monomial, power: float = 1) -> Monomial:
    """a · b^power."""
    joined = dict(a)
    for atom, own in b:
        joined[atom] = joined.get(atom, 0) + power * own
    return frozenset(each for each in joined.items() if each[1])


def _product(a: Sum, b: Sum) -> Sum:
    total: Sum = {}
    for left, size in a.items():
        total = _added(total, {_times(left, right): size * other for right, other in b.items()})
    return total


def _number(x: Sum) -> float | None:
    return x.get(_ONE, 0.0) if set(x) <= {_ONE} else None


class Algebra:
    """`positive` has the inputs that are supposed never to be negative. `relied_on` gathers those for which that has
    mattered. A tensor that carries a gradient is not taken for its value, which may change.

    Every rule is an identity. A floor or a constant is never dropped for being small, since a path may reach it.
    """

    def __init__(self, graph: Lowered, positive: Collection[int]) -> None:
        self.graph, self.positive = graph, positive
        self.relied_on: set[int] = set()
        self.sums: list[Sum] = []
        self._inputs: list[frozenset[int]] = []
        for index, (op, args, detail, *_) in enumerate(graph.nodes):
            own = {"value": [detail], "column": [TIME], "others": [OTHERS]}.get(op, [])
            self._inputs.append(frozenset(own).union(*(self._inputs[i] for i in args)))
            found = self._taken_apart(index)
            self.sums.append(
                self._atom(index, self._inputs[index]) if found is None or len(found) > _MOST_TERMS else found
            )

    @property
    def results(self) -> list[Sum]:
        return [self.sums[index] for index in self.graph.results]

    def _atom(self, index: int, depends: frozenset[int]) -> Sum:
        return {frozenset([(Atom(~index, depends), 1)]): 1.0}

    def _taken_apart(self, index: int) -> Sum | None:
        op, args, detail, _, dtype = self.graph.nodes[index]
        x = [self.sums[i] for i in args]
        if op == "value":
            return {frozenset([(Atom(detail, self._inputs[index]), 1)]): 1.0}
        if not dtype.is_floating_point:
            return None
        if op == "cast":
            return x[0]
        if op == "constant":
            given = self.graph.constant(detail)
            if isinstance(given, Tensor) and given.requires_grad:
                return None
            return _added({_ONE: float(given)}, {}) if math.isfinite(given) else None
        if op in ("add", "sub", "neg"):
            return _added(x[0] if op != "neg" else {}, x[-1], 1 if op == "add" else -1)
        if op == "mul":
            return _product(*x)
        if op == "div":
            return _product(x[0], self._power(args[1], -1, index))
        if op == "sqrt" or (op == "pow" and _number(x[1]) is not None):
            return self._power(args[0], 0.5 if op == "sqrt" else _number(x[1]) or 0, index)
        if op == "abs":
            return self._clipped(x[0], index, op)
        if op == "maximum":
            return next((self._clipped(a, index, op) for a, b in (x, x[::-1]) if not b), None)
        return self._chosen(index) if op == "where" else None

    def _factored(self, x: Sum) -> tuple[Monomial, Sum]:
        """The powers of positive inputs that all terms share, and what is left."""
        atoms = {atom for each in x for atom, _ in each if atom.key in self.positive}
        common = _times(_ONE, frozenset((atom, min(dict(each).get(atom, 0) for each in x)) for atom in atoms))
        self.relied_on.update(atom.key for atom, _ in common)
        return common, {_times(each, common, -1): size for each, size in x.items()}

    def _power(self, base: int, power: float, index: int) -> Sum:
        x = self.sums[base]
        if len(x) == 1 and power % 1 == 0 and abs(power) < 16:
            return {_times(_ONE, each, power): size**power for each, size in x.items()}
        common, rest = self._factored(x)
        number = _number(rest)
        other = {_ONE: number**power} if number and number > 0 and abs(power) < 16 else self._atom(index, inputs(rest))
        return _product({_times(_ONE, common, power): 1.0}, other)

    def _clipped(self, x: Sum, index: int, op: str) -> Sum:
        """max(x, 0) or |x|."""
        common, rest = self._factored(x)
        if (number := _number(rest)) is not None:
            return _added({common: abs(number) if op == "abs" else max(number, 0)}, {})
        return _product({common: 1.0}, self._atom(index, inputs(rest)))

    def _chosen(self, index: int) -> Sum | None:
        """A `where` that clips at zero. Its branches must meet there, or it would change what happens at zero."""
        condition, *branches = self.graph.nodes[index].args
        test, sides, *_ = self.graph.nodes[condition]
        if test == "logical_or" and (other := self.graph.nodes[sides[1]]).op == "ne" and len(set(other.args)) == 1:
            test, sides, *_ = self.graph.nodes[sides[0]]  # a clamp asks whether its bound is NaN
        if test not in ("lt", "le", "gt", "ge"):
            return None
        for place in (0, 1):
            x, bound = self.sums[sides[place]], self.sums[sides[1 - place]]
            if bound:
                continue
            above, below = (self.sums[i] for i in (branches if (test[0] == "g") == (place == 0) else branches[::-1]))
            if above == x and not below:
                return self._clipped(x, index, "maximum")
            common, rest = self._factored(x)
            vanish = all(power_of(term, atom.key) > 0 for term in _added(above, below, -1) for atom, _ in common)
            if len(common) == 1 and (_number(rest) or 0) > 0 and min(dict(common).values()) > 0 and vanish:
                return above
        return None


def only(x: Sum, allowed: Collection[int]) -> bool:
    """Whether it depends on no other inputs."""
    return inputs(x) <= set(allowed)
