"""What all plots share."""

import textwrap
from collections.abc import Callable
from typing import NamedTuple

from matplotlib.axes import Axes
from matplotlib.lines import Line2D

MARKERS = "osD^PXp*<>"
MOST_LABELS = 12


class Plot(NamedTuple):
    draw: Callable[[Axes], None]
    labels: int  # lines in its legend, beside the guides


def text(given: str, width: int, lines: int = 1) -> str:
    """Users' text, which matplotlib would read as mathematics between dollar signs."""
    text = "".join(c if c.isprintable() else " " for c in given)
    room = width * lines - 10 * (lines - 1)
    text = text if len(text) <= room else f"{text[: room // 2]}…{text[1 - room // 2 :]}"
    return textwrap.fill(text, width).replace("$", r"\$")


def legend(axes: Axes, lines: list[Line2D], guides: list[Line2D]) -> None:
    """Below the axes, where it can hide no curve."""
    more = [Line2D([], [], ls="", label=f"and {len(lines) - MOST_LABELS} more: see results.csv")]
    lines = lines[:MOST_LABELS] + more * (len(lines) > MOST_LABELS) + guides
    labels = [str(line.get_label()) for line in lines]
    axes.legend(
        lines, labels, loc="upper left", bbox_to_anchor=(-0.1, -0.16), frameon=False, fontsize=8, labelspacing=0.35
    )
