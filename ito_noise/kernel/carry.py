"""The layout of `carry`: the float64 array, a column for each path, that a task starts from and ends with."""

from dataclasses import dataclass

_FOR_A_DRIVER = 2


def value_row(driver: int) -> int:
    return _FOR_A_DRIVER * driver


def due_row(driver: int) -> int:
    """The time of its next jump."""
    return _FOR_A_DRIVER * driver + 1


@dataclass(frozen=True)
class Layout:
    """The drivers' position comes first, then a row for each sum and state, and the count of overflows last."""

    drivers: int
    row_of: dict[int, int]  # for the node of each sum and state

    @classmethod
    def of(cls, drivers: int, nodes: list[int]) -> "Layout":
        return cls(drivers, {node: value_row(drivers) + place for place, node in enumerate(nodes)})

    @property
    def position(self) -> slice:
        return slice(value_row(self.drivers))

    @property
    def dues(self) -> slice:
        return slice(due_row(0), value_row(self.drivers), _FOR_A_DRIVER)

    @property
    def additive(self) -> slice:
        """Without a state, the rows that add up over stretches of time."""
        return slice(value_row(self.drivers), None)

    @property
    def overflows(self) -> int:
        return value_row(self.drivers) + len(self.row_of)

    @property
    def rows(self) -> int:
        return self.overflows + 1
