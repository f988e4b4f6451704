"""Lays the plots of some runs out as one figure, without pyplot and so without a display."""

import io
import math
from collections.abc import Sequence

import matplotlib
import seaborn
from matplotlib.figure import Figure

from ito_noise.app.views import answer_plots, curve_plots
from ito_noise.app.views.plots import text
from ito_noise.storage.schema import Results

# In inches. A fixed layout is drawn in half the time of a computed one, which counts in a sweep.
_WIDTH, _LEFT, _RIGHT, _ABOVE, _HEIGHT, _BELOW, _LINE = 6.2, 0.85, 0.2, 0.5, 3.2, 0.7, 0.17


def render(runs: Sequence[Results], title: str | None) -> dict[str, bytes]:
    """The figure as PNG and as PDF, by file ending."""
    panels = curve_plots.plots(runs) + answer_plots.plots(runs)
    columns = 1 if len(panels) == 1 else 2 if len(panels) in (2, 4) else 3
    rows, heading = math.ceil(len(panels) / columns), 0.35 if title and len(panels) > 1 else 0
    cell = _ABOVE + _HEIGHT + _BELOW + _LINE * (max(each.labels for each in panels) + 2)
    width, height = _WIDTH * columns, cell * rows + heading
    style = {**seaborn.axes_style("whitegrid"), **seaborn.plotting_context("paper", font_scale=1.1)}
    with matplotlib.rc_context({**style, "pdf.fonttype": 42, "font.sans-serif": ["DejaVu Sans"], "grid.color": "0.9"}):
        figure, images = Figure(figsize=(width, height)), {}
        for place, panel in enumerate(panels):
            left, top = place % columns * _WIDTH + _LEFT, height - heading - place // columns * cell - _ABOVE
            box = (left / width, (top - _HEIGHT) / height, (_WIDTH - _LEFT - _RIGHT) / width, _HEIGHT / height)
            panel.draw(figure.add_axes(box))
        if title and heading:
            figure.suptitle(text(title, 120), fontsize=12, y=1 - 0.12 / height)
        for ending in ("png", "pdf"):
            figure.savefig(image := io.BytesIO(), format=ending, dpi=130 if rows < 10 else 50)
            images[ending] = image.getvalue()
    return images
