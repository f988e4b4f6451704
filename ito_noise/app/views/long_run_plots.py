"""What lies behind an answer for T = ∞: how its mean settles, and the stationary law."""

import numpy as np
from matplotlib.axes import Axes

from ito_noise.app.views.console import estimate
from ito_noise.app.views.plots import legend, text
from ito_noise.storage.schema import Answer


def running_mean(title: str, answer: Answer, axes: Axes) -> None:
    history, burn_in = answer["history"], answer["long_run"]["burn_in"]
    times, means, halves = (np.array(x, float) for x in (history["times"], history["means"], history["halves"]))
    times += answer["long_run"]["step"] - times[0]  # since t0, so that a logarithmic axis can show them
    label = f"the mean of {history['chains']} chains from t/2 to t, with its 95% confidence interval"
    lines = axes.plot(times, means, lw=1.4, label=label)
    axes.fill_between(times, means - halves, means + halves, alpha=0.25, linewidth=0)
    if answer["value"] is not None:
        lines.append(axes.axhline(answer["value"], color="black", lw=1, label=f"the answer, {estimate(answer)}"))
    if burn_in <= times[-1]:
        lines.append(axes.axvline(burn_in, color="black", lw=1, ls=":", label="the end of the answer's burn-in"))
    # A start far out would flatten all else, so the axis reaches only a few widths of the band from the last mean.
    reach = 8 * np.nanmax(halves[len(halves) // 4 :])
    bottom, top = axes.get_ylim()
    if reach > 0:
        axes.set_ylim(max(bottom, means[-1] - reach), min(top, means[-1] + reach))
    axes.set(xscale="log", xlabel="time t since the start", ylabel="mean of the payoff")
    axes.set_title(text(f"{title}: the running mean", 60, 2), y=1)
    legend(axes, lines, [])


def histogram(title: str, answer: Answer, axes: Axes) -> None:
    edges, counts = np.array(answer["history"]["edges"]), np.array(answer["history"]["counts"])
    axes.stairs(counts / counts.sum() / np.diff(edges), edges, fill=True, alpha=0.6)
    axes.set(xlabel="component 0", ylabel="probability density")
    axes.set_title(text(f"{title}: the stationary histogram", 60, 2), y=1)
