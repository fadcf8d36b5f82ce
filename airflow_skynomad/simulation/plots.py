"""This module draws a figure for each experiment. No other module needs matplotlib."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import cycle
from pathlib import Path

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from airflow_skynomad.simulation.experiments import Experiment
from airflow_skynomad.simulation.sweep import Score

# Okabe and Ito's colours, which colour-blind readers can tell apart, each with its own marker.
_STYLES = {
    "optimal": ("#000000", "_"),
    "forecast": ("#0072b2", "o"),
    "paper": ("#d55e00", "s"),
    "paper-oracle": ("#e69f00", "D"),
    "up": ("#888888", "v"),
    "up-s": ("#009e73", "^"),
    "up-a": ("#cc79a7", "X"),
    "up-ap": ("#56b4e9", "P"),
}
_SPARE_STYLES = [("#882255", "*"), ("#999933", "<"), ("#332288", ">"), ("#663300", "h")]
_AXES = {
    Experiment.DEADLINE: "Deadline / work",
    Experiment.REGIONS: "Zones, the most available first",
    Experiment.CHECKPOINT: "Checkpoint size in GB (not to scale)",
}
_CLOSE_RATIO = 1.6
"""The top of the cost-ratio panel. Without it, the dearest policies would flatten the others."""


def draw(scores: Sequence[Score], folder: Path) -> Iterator[Path]:
    """Write one PNG file for each experiment into `folder`, and yield each path."""
    policies = list(dict.fromkeys(score.policy for score in scores))
    spare = cycle(_SPARE_STYLES)
    styles = {policy: _STYLES.get(policy) or next(spare) for policy in policies}
    for experiment in dict.fromkeys(score.experiment for score in scores):
        path = folder / f"{experiment}.png"
        # Do not let matplotlib read dollar signs as the start of a formula.
        with rc_context({"text.parse_math": False}):
            _figure([s for s in scores if s.experiment is experiment], styles).savefig(path)
        yield path


def _figure(scores: Sequence[Score], styles: dict[str, tuple[str, str]]) -> Figure:
    figure = Figure(figsize=(10, 4.2), dpi=90, layout="constrained")
    dollars, ratios = figure.subplots(1, 2)
    first = scores[0]
    has_lines = first.experiment in _AXES
    for index, (policy, (colour, marker)) in enumerate(styles.items()):
        own = [score for score in scores if score.policy == policy]
        shift = 0.0 if has_lines else 0.9 * ((index + 0.5) / len(styles) - 0.5)
        xs = [_position(place, score) + shift for place, score in enumerate(own)]
        line = ("--" if policy == "optimal" else "-") if has_lines else ""
        # The first policies are the ones of interest, so they go on top.
        layer = 2 + len(styles) - index
        dollars.errorbar(
            xs,
            [score.mean_cost_usd for score in own],
            [score.standard_error_usd or 0.0 for score in own],
            fmt=marker + line,
            color=colour,
            capsize=2,
            label=policy,
            zorder=layer,
        )
        ys = [score.ratio_to_optimal for score in own]
        ratios.plot(xs, ys, marker + line, color=colour, zorder=layer)
        # Label the points above the panel's top, which would otherwise seem to be missing.
        for x, y in zip(xs, ys, strict=True):
            if y > _CLOSE_RATIO and not has_lines:
                text = f"{y:.1f} \u2192"
                ratios.text(x, _CLOSE_RATIO, text, color=colour, rotation=90, ha="center", va="top")

    dollars.set_yscale("log")
    dollars.set_title("Mean cost and standard error (log scale)")
    low, high = dollars.get_ylim()
    subs = (1, 2, 5) if high > 10 * low else (1, 1.5, 2, 3, 4, 5, 6, 8)
    dollars.yaxis.set_major_locator(LogLocator(subs=subs))
    dollars.yaxis.set_major_formatter(StrMethodFormatter("${x:,g}"))
    dollars.yaxis.set_minor_formatter(NullFormatter())
    is_cut = ratios.get_ylim()[1] > _CLOSE_RATIO
    if is_cut:
        ratios.set_ylim(0.98, _CLOSE_RATIO)
    ratios.set_title("Cost / optimal" + (f", up to {_CLOSE_RATIO}" if is_cut else ""))
    for axes in (dollars, ratios):
        _label_points(axes, [score for score in scores if score.policy == first.policy])
    on = "" if first.experiment is Experiment.ACCELERATORS else f" on {first.trace}"
    figure.suptitle(f"{first.experiment.capitalize()}{on} (jobs a point: {first.jobs})")
    figure.legend(loc="outside lower center", ncols=min(8, len(styles)), frameon=False)
    return figure


def _position(place: int, score: Score) -> float:
    is_to_scale = score.experiment in (Experiment.DEADLINE, Experiment.REGIONS)
    return float(score.value) if is_to_scale else place


def _label_points(axes: Axes, scores: Sequence[Score]) -> None:
    axes.set_xticks(
        [_position(place, score) for place, score in enumerate(scores)],
        [
            f"{s.value}\n{s.zones} zone{'s' * (s.zones > 1)}"
            if isinstance(s.value, str)
            else f"{s.value:g}"
            for s in scores
        ],
    )
    axes.grid(axis="y", alpha=0.3)
    if label := _AXES.get(scores[0].experiment):
        axes.set_xlabel(label)
        return
    axes.set_xlim(-0.5, len(scores) - 0.5)
    for place in range(1, len(scores)):
        axes.axvline(place - 0.5, color="#cccccc", linewidth=0.8)
