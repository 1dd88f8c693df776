"""The report's charts, each as a caption and an SVG image."""

import collections
import io
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from amc_jax.config.methods import METHODS
from amc_jax.report.summary import cost_of

Methods = dict[str, dict[str, Any]]

_LOOKS = [marker + line for line in ("--", ":", "-.") for marker in "xs^vD+*<>P"]
_STYLE = {
    "axes.spines.right": False,
    "axes.spines.top": False,
    "font.size": 9,
    "legend.frameon": False,
    "svg.hashsalt": "amc-jax",
    "text.parse_math": False,
}


class Chart(NamedTuple):
    """An image with its caption."""

    caption: str
    svg: bytes


def result_charts(
    methods: Methods, best_of_n: dict[str, np.ndarray], swept: dict[str, Any]
) -> list[Chart]:
    scored = {label: method for label, method in methods.items() if method["score"] is not None}
    if not scored:
        return []
    priced = all(method["dollars"] is not None for method in scored.values())
    cost = "dollars" if priced else cost_of(scored)
    with matplotlib.rc_context(_STYLE):
        return [
            _scores_against(
                scored, cost, f"{cost.replace('_', ' ')} per task", "Score against cost"
            ),
            _scores_against(scored, "particles", "particles", "Score against N", best_of_n),
            *_sweep_charts(scored, swept),
        ]


def progress_chart(methods: Methods, curves: dict[str, np.ndarray]) -> list[Chart]:
    if not curves:
        return []
    counted = all(methods[label]["success_rate"] is not None for label in curves)
    gained = "tasks solved" if counted else "total score"
    cost = cost_of(methods).replace("_", " ")
    with matplotlib.rc_context(_STYLE):
        axes = _axes(f"{cost} so far, training included", gained)
        axes.xaxis.set_major_formatter(EngFormatter(sep=""))
        for label, curve in curves.items():
            colour, style = METHODS[methods[label]["method"]].colour, ":" if "[" in label else "-"
            shown = curve[np.unique(np.linspace(0, len(curve) - 1, 400).astype(int))]
            axes.plot(
                [0, *shown[:, 0]], [0, *shown[:, 1]], style, color=colour, label=_short(label)
            )
        axes.locator_params("x", nbins=5)
        axes.figure.legend(loc="outside right upper", fontsize=8)
        return [_chart(f"{gained.capitalize()} against all {cost} so far", axes)]


def training_charts(name: str, history: dict[str, Any]) -> list[Chart]:
    with matplotlib.rc_context(_STYLE):
        return list(_training_charts(name, history))


def _scores_against(
    methods: Methods, key: str, axis_label: str, caption: str, curves: Any = None
) -> Chart:
    """Plots each row's score. Rows that differ only in N are joined, and `curves` are over N."""
    lines = collections.defaultdict(list)
    for label, method in methods.items():
        lines[_without("search.particles", label)].append(method)
    axes = _axes(axis_label, "score")
    looks: Any = collections.defaultdict(lambda: itertools.cycle(_LOOKS))  # Of a method's lines.
    for label, points in lines.items():
        x, y, error = zip(
            *sorted((p[key], p["score"], p["stderr"] or 0) for p in points), strict=True
        )
        method = points[0]["method"]
        look = "o-" if label == method else next(looks[method])
        axes.errorbar(
            x, y, error, fmt=look, color=METHODS[method].colour, capsize=2, label=_short(label)
        )
    for label, curve in (curves or {}).items():
        axes.plot(range(1, len(curve) + 1), curve, ":", color="grey", label=_short(label))
    axes.set_xlim(left=0)
    if key == "tokens":
        axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    axes.figure.legend(loc="outside right upper", fontsize=8)
    return _chart(f"{caption}, with standard errors", axes)


def _sweep_charts(methods: Methods, swept: dict[str, dict[str, Any]]) -> Iterator[Chart]:
    """Yields a chart for each swept key, with a line for the rows that differ in it alone."""
    for key in dict.fromkeys(key for point in swept.values() for key in point):
        lines = collections.defaultdict(list)
        for label in (label for label in methods if key in swept.get(label, ())):
            lines[_without(key, label)].append((swept[label][key], methods[label]))
        if not (drawn := {name: points for name, points in lines.items() if points[1:]}):
            continue
        values = [value for points in drawn.values() for value, _ in points]
        is_numeric = all(type(value) in (int, float) for value in values)
        axes = _axes(key, "score")
        if not is_numeric:
            places = {name: n for n, name in enumerate(dict.fromkeys(map(_in_words, values)))}
            axes.set_xticks(range(len(places)), [name[-18:] for name in places], rotation=15)
        for (name, points), look in zip(drawn.items(), itertools.cycle(["o-", *_LOOKS])):
            points.sort(key=lambda point: point[0] if type(point[0]) in (int, float) else -np.inf)
            x = [value if is_numeric else places[_in_words(value)] for value, _ in points]
            y, error = zip(*((row["score"], row["stderr"] or 0) for _, row in points), strict=True)
            colour = METHODS[points[0][1]["method"]].colour
            axes.errorbar(x, y, error, fmt=look, color=colour, capsize=2, label=_short(name))
        if is_numeric and max(values) >= 30 * min(values) > 0:
            axes.set_xscale("log")
            axes.xaxis.set_major_formatter("{x:g}")
        axes.figure.legend(loc="outside right upper", fontsize=8)
        yield _chart(f"Score against {key}, with standard errors", axes)


def _short(label: str) -> str:
    """Cuts a row's label to the width of a legend. Its two ends tell rows apart."""
    return label if len(label) <= 32 else f"{label[:11]}…{label[-20:]}"


def _in_words(setting: Any) -> str:
    if isinstance(setting, list):
        return "+".join(map(str, setting))
    return "default" if setting in (None, "") else str(setting)


def _without(key: str, label: str) -> str:
    """Returns a row's label without its change of one key, which may have its short name."""
    name, _, changes = label.removesuffix("]").partition("[")
    own = f"{key}=", f"{key.partition('.')[2]}="
    others = [change for change in changes.split(",") if change and not change.startswith(own)]
    return f"{name}[{','.join(others)}]" if others else name


def _training_charts(name: str, history: dict[str, Any]) -> Iterator[Chart]:
    if losses := history.get("losses"):
        axes = _axes("update", "training loss")
        parts = np.array_split(
            np.array([range(1, len(losses) + 1), losses]), min(60, len(losses)), 1
        )
        axes.plot(*np.array([part.mean(1) for part in parts]).T, marker=".")
        yield _chart(f"{name}: training loss", axes)
    axes = _axes("update", "on held-out tasks")
    for metric in ("pearson", "spearman", "ranking"):
        known = [v for v in history.get("validations", ()) if v.get(metric) is not None]
        if known and history["losses"]:
            axes.plot(*np.array([(v["update"], v[metric]) for v in known]).T, "o-", label=metric)
    if axes.lines:
        axes.legend()
        yield _chart(f"{name}: validation", axes)
    report = history.get("report") or {}
    if by_step := report.get("ranking_by_step"):
        axes = _axes("step", "pairs in the right order")
        axes.plot(list(map(int, by_step)), list(by_step.values()), "o-")
        axes.axhline(0.5, color="grey", linestyle=":")
        axes.locator_params("x", integer=True)
        yield _chart(f"{name}: ranking within a task, against chance", axes)
    if bins := report.get("calibration"):
        axes = _axes("predicted future reward", "actual future reward")
        axes.plot(*np.array(bins).T, "o-")
        axes.axline(np.full(2, np.mean(bins)), slope=1, color="grey", linestyle=":")
        yield _chart(f"{name}: calibration", axes)


def _axes(x_label: str, y_label: str) -> Any:
    return Figure(figsize=(4.8, 2.9), layout="constrained").add_subplot(
        xlabel=x_label, ylabel=y_label
    )


def _chart(caption: str, axes: Any) -> Chart:
    svg = io.BytesIO()
    axes.figure.savefig(svg, format="svg", metadata={"Date": None})
    return Chart(caption, svg.getvalue())
