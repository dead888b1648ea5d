"""The plot that goes with the test of proportional hazards."""

from dataclasses import dataclass

import numpy as np

from prosgpv._plotting import CHOSEN, OTHER, PALETTE, Axes, axes, footnote, label
from prosgpv._types import Array
from prosgpv.record.made_up_rows import in_brief
from prosgpv.record.terms import SelectedTerm
from prosgpv.report.render import probability


@dataclass(frozen=True)
class EffectOverTime:
    """For each event: its `time`, that on the Kaplan-Meier scale (`x`), and its residual (`y`).

    `smooth` has rows of x, the smooth and its standard error. `estimate` is the model's own effect.
    """

    time: Array
    x: Array
    y: Array
    estimate: float
    smooth: Array | None


def plot_ph(
    term: SelectedTerm,
    effect: EffectOverTime,
    pvalue: float | None,
    ax: Axes | None,
    ratio: str = "hazard ratio",
) -> Axes:
    """Draw the residuals and their smooth, against the constant effect that the model assumes."""
    ax = axes(ax)
    points = ax.scatter(effect.x, effect.y, 9, OTHER, alpha=0.5, linewidths=0)
    points.set_label("scaled Schoenfeld residuals")
    note = "There are too few event times for a smooth."
    if effect.smooth is not None:
        x, middle, std_err = effect.smooth.T
        ax.plot(x, middle, color=CHOSEN, label="smooth, with 2 standard errors")
        band = middle - 2 * std_err, middle + 2 * std_err
        ax.fill_between(x, *band, color=CHOSEN, alpha=0.18, linewidth=0)
        note = "If the hazards are proportional, the smooth is level."
    ax.axhline(effect.estimate, color=PALETTE[1], linestyle="--", label="the model's effect")

    # The events are spread evenly by the Kaplan-Meier scale, and the ticks give their real times.
    x, first = np.unique(effect.x, return_index=True)
    times = np.interp(np.linspace(x[0], x[-1], 13)[1::2], x, effect.time[first])
    ticks = np.unique([float(f"{time:.2g}") for time in times])
    if len(x) <= 8:
        ticks = np.unique([float(in_brief(time, np.ptp(times))) for time in effect.time])
    elif len(ticks) < 4:  # times far from zero, such as years
        ticks = np.unique([float(in_brief(time, np.ptp(times))) for time in times])
    ticks = ticks[(ticks >= effect.time.min()) & (ticks <= effect.time.max())]
    ax.set_xticks(np.interp(ticks, effect.time[first], x), [f"{time:,.10g}" for time in ticks])

    is_single = len(term.columns) == 1
    ax.set_xlabel("Time, on the Kaplan-Meier scale")
    ax.set_ylabel(f"Log {ratio}" if is_single else "Effect, as a multiple of the model's")
    name = f"{term.name}: {term.parts[0]}" if is_single and term.parts[0] else term.name
    title = f"Effect of {label(name, 40)} over time"
    if pvalue is not None:
        test = "no test" if np.isnan(pvalue) else f"p = {probability(pvalue)}".replace("= <", "< ")
        title += f"\nTest of proportional hazards: {test}"
    ax.set_title(title)
    footnote(ax, note)
    ax.legend(loc="best", fontsize="small", framealpha=0.8)
    return ax
