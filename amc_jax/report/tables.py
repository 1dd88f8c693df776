"""The results table as text, CSV, Markdown and LaTeX."""

import collections
import csv
import datetime
import io
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from tabulate import tabulate

from amc_jax.config.methods import METHODS, Strategy
from amc_jax.policies.settings import SCRIPTED
from amc_jax.report import spending
from amc_jax.report.summary import may_be_chance
from amc_jax.search.step_limit import Cuts
from amc_jax.trajectory import exceeds
from amc_jax.util import files

Summary = dict[str, Any]

_COUNT_NAMES = {
    "parse_failures": "replies held no action",
    "server_errors": "server errors were retried",
    "step_limits": "trajectories hit the step limit",
    "empty_replies": "replies were empty or refused",
    "cut_replies": "replies were cut at max_tokens",
    "overflows": "requests overflowed the context and were shortened",
    "shortened": "observations were shortened for the value model",
    "lost_copies": "copies of the agent failed and were dropped",
    "divergences": "replays diverged",
    "unreadable_scores": "judge's scores were unreadable",
    "estimated": "replies came with no token counts, which were estimated",
    "failed": "episodes failed and are not scored",
    "pending": "episodes have yet to run",
}
_EXPLAIN_A_ZERO = ("parse_failures", "server_errors", "step_limits")
_SHOWN_FAILURES = 20
_TERMINAL = 100  # Columns of text.
_OVER_RETRY, _OVER_BEST = "gain over retry [95%]", "gain over Best-of-N [95%]"
_LEAST_NEEDED = ("by weight", "repaid after", "top 5", "calls", "step limit", "success")
_SET_UP = {"policy": "Policy", "backbone": "Value model", "judge": "Judge", "beta": "Beta"}
STAND_IN = "The policy is a scripted stand-in. These figures say nothing about a language model."
_REMEDIES = {
    Strategy.PAPER: "Try amc_plus or auto, or resample less often.",
    Strategy.PLUS: "Try more training tasks, plus.always_hedge=true, or auto, which backs off.",
    Strategy.PROPOSALS: "Try more training tasks, or retry.",
    Strategy.AUTO: "It backs off as losses add up. With few tasks, use retry.",
}
_LATEX = {
    "\\": r"\textbackslash{}",
    "~": r"\~{}",
    "^": r"\^{}",
    "±": r"$\pm$",
    "[": "{[}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
}


def cells(summary: Summary) -> tuple[list[str], list[list[str]]]:
    """The header, and a row for each method. Columns that say nothing are left out."""
    methods = list(summary["methods"].values())

    def column(name: str, style: str, missing: str = "") -> list[str]:
        return [missing if m[name] is None else format(m[name], style) for m in methods]

    columns = {
        "method": list(summary["methods"]),
        "score": [with_error(m["score"], m["stderr"]) for m in methods],
        _OVER_RETRY: [gain_text(method.get("gain_over_retry")) for method in methods],
        _OVER_BEST: [gain_text(method.get("gain")) for method in methods],
        "gain over its unswept row [95%]": [gain_text(m.get("gain_over_unswept")) for m in methods],
        "success": column("success_rate", ".3f"),
        "top 5": [with_error(m["top5_mean"], m["top5_stderr"], "") for m in methods],
        "by weight": column("pick_by_weight", ".3f"),
        "calls": column("policy_calls", ".0f"),
        "tokens": [_tokens(method) for method in methods],
    }
    if any(METHODS[method["method"]].stretch > 1 for method in methods):
        columns["step limit"] = column("max_steps", "d")
    if any(method["training_calls"] != 0 for method in methods):
        columns["training calls"] = column("training_calls", ",", "unknown")
        columns["repaid after"] = [_repaid(method) for method in methods]
    if columns["success"] == column("score", ".3f"):
        del columns["success"]
    if any(method["policy"] != SCRIPTED for method in methods):
        columns["dollars"] = column("dollars", ".4f", "unknown")
    shown = {name: column for name, column in columns.items() if any(column)}
    return list(shown), [list(row) for row in zip(*shown.values(), strict=True)]


def notes(summary: Summary, is_brief: bool = False) -> list[str]:
    """Returns what a reader needs to trust the table. The files also say how it was made."""
    methods, top = summary["methods"], summary.get("max_reward")
    lines = [
        f"Tasks: {summary['tasks']}. Seeds: {summary['seeds']}. Scores are mean ± standard error "
        "over seeds; gains are paired over tasks; costs are per task."
        + " Tokens marked ~ are estimated."
        * any(map(_is_estimated, methods.values()))
    ]
    if top is None:
        lines.append("The full score is unknown, so no task stops early. Set env.max_reward.")
    if any(method["policy"] == SCRIPTED for method in methods.values()):
        lines.append(STAND_IN)
    lines += [] if is_brief else _how_it_was_made(summary)
    lines += filter(None, [*_longer_rows(methods), step_limit_advice(summary)])
    for label, method in methods.items():
        if 0 < (older := method.get("older_episodes", 0)) < method["episodes"]:
            lines.append(
                f"{label} mixes two releases. An older one, which gave up attempts by another rule "
                f"or not at all, ended {older:,} of its {method['episodes']:,} episodes."
            )
        if count := method.get("reworded_tasks"):
            lines.append(
                f"Warning: {count} tasks had another instruction for {label} than for its "
                "baseline, so its gain may compare different tasks. Make reset(task) repeat, or "
                "run all methods in one command."
            )
        if exceeds(method["best_reward"] or 0, top) and method["best_reward"]:
            lines.append(
                f"Warning: {label} earned more than the full score, at which a task stops. Set "
                "env.max_reward, or the environment's own max_reward, to the real one."
            )
        scored_zero = method["score"] is not None and method["score"] <= 0
        counts = [
            f"{method[name]:,} {words}"
            for name, words in _COUNT_NAMES.items()
            if (scored_zero and name in _EXPLAIN_A_ZERO) or (method[name] and name != "step_limits")
        ]
        if counts:
            lines.append(f"{label}{' earned nothing' if scored_zero else ''}: {'; '.join(counts)}.")
        if (unscored := method["failed"] + method["pending"]) and method[
            "success_rate"
        ] is not None:
            solved = method["success_rate"] * method["episodes"]
            lines.append(
                f"{label} has solved {solved:,.0f} of all {method['episodes'] + unscored:,}."
            )
    lines += [
        f"{row} has spent {spending.in_words(figures)}."
        for row, figures in summary["spent"].items()
        if not spending.is_plain(figures)
    ]
    failed = [
        f"{label}, task {task}: {why}"
        for label, method in methods.items()
        for task, why in method["failures"].items()
    ]
    lines += [f"Failed: {line}" for line in failed[:_SHOWN_FAILURES]]
    if len(failed) > _SHOWN_FAILURES:
        lines.append(f"{len(failed) - _SHOWN_FAILURES} more failures are listed in summary.json.")
    return losses(summary) + lines


def step_limit_advice(summary: Summary) -> str:
    """Returns advice if the limit ends many failed attempts, and no row tries a longer one."""
    rows = list(summary["methods"].values())
    if any(METHODS[method["method"]].stretch > 1 for method in rows):
        return ""
    # Steering drops some attempts, so plain rows tell best.
    plain = [method for method in rows if not METHODS[method["method"]].baselines]
    if not (row := max(plain or rows, key=lambda m: m["failed_attempts"], default=None)):
        return ""
    setting = "search.max_steps" if summary["environment"] else "max_steps"  # A solver names none.
    return Cuts(row["failed_attempts"], row["cut_attempts"]).advice(setting, row["max_steps"])


def _how_it_was_made(summary: Summary) -> list[str]:
    lines = []
    if (top := summary.get("max_reward")) is not None:
        lines.append(f"The full score is {top:g}. A task is a success if its answer reaches it.")
    if any(method["training_calls"] for method in summary["methods"].values()):
        lines.append(
            "Training calls are spent once. They are repaid when a method's score for each call, "
            "with them counted, passes that of retrying (or else of Best-of-N). The report "
            "estimates their tokens from the method's own calls."
        )
    return lines + _set_up(summary)


def _set_up(summary: Summary) -> list[str]:
    """What each row ran with, and how long each stage took."""
    lines = []
    for key, name in _SET_UP.items():
        rows = collections.defaultdict(list)
        for label, method in summary["methods"].items():
            if setting := method[key]:
                rows[format(setting, ".3g" if key == "beta" else "")].append(label)
        if len(rows) == 1 and key == "policy":
            lines.append(f"{name}: {next(iter(rows))}.")
        elif rows:
            listed = (f"{setting} for {', '.join(labels)}" for setting, labels in rows.items())
            lines.append(f"{name}: {'; '.join(listed)}.")
    if seconds := summary["seconds"]:
        stages = (f"{stage} {datetime.timedelta(seconds=round(s))}" for stage, s in seconds.items())
        lines.append(f"Time: {', '.join(stages)}.")
    return [" ".join(lines)] if lines else []


def _longer_rows(methods: dict[str, Any]) -> list[str]:
    stretch = {label: METHODS[method["method"]].stretch for label, method in methods.items()}
    keeping = ", ".join(label for label in methods if stretch[label] == 1) or "none"
    return [
        f"{label} makes {method['particles']} attempts of up to {method['max_steps']} steps, which "
        "is no option where the limit is a rule of the task. These rows keep to the task's limit "
        f"of {method['max_steps'] // stretch[label]} steps: {keeping}."
        for label, method in methods.items()
        if stretch[label] > 1
    ]


def losses(summary: Summary) -> list[str]:
    """Returns a sentence for each steering method that scored below its baseline."""
    lines = []
    for label, method in summary["methods"].items():
        strategy = METHODS[method["method"]].strategy
        keys = (
            ["gain_over_single"] if strategy is Strategy.PROPOSALS else ["gain_over_retry", "gain"]
        )
        gain = next(filter(None, map(method.get, keys)), None)
        if strategy in _REMEDIES and gain and gain["mean"] < -1e-9:
            doubt = "" if gain["high"] is not None and gain["high"] < 0 else ", which may be chance"
            lines.append(
                f"{label} lost to {gain['over']}: {gain_text(gain)}{doubt}. {_REMEDIES[strategy]}"
            )
    return lines


class Sheet(NamedTuple):
    """A table with its notes, and the unrounded figures behind it."""

    header: list[str]
    rows: list[list[str]]
    notes: list[str]
    figures: list[dict[str, Any]]

    @classmethod
    def of(cls, summary: Summary) -> "Sheet":
        figures = [
            {"row": label}
            | {name: figure for name, figure in method.items() if not isinstance(figure, dict)}
            | {
                f"{name}_{part}": figure
                for name, gain in method.items()
                if name.startswith("gain") and gain
                for part, figure in gain.items()
            }
            for label, method in summary["methods"].items()
        ]
        return cls(*cells(summary), notes(summary), figures)

    def as_text(self) -> str:
        return "\n".join([self._table("simple", str), "", *self.notes])

    def as_markdown(self) -> str:
        def escaped(text: str) -> str:
            return re.sub(r"([\\`*_|<>&\[\]~]|^#)", r"\\\1", " ".join(text.split()))

        return "\n\n".join([self._table("pipe", escaped), *map(escaped, self.notes)]) + "\n"

    def as_latex(self) -> str:
        def escaped(text: str) -> str:
            return re.sub(r"[\\~^±\[&%$#_{}<>]", lambda m: _LATEX.get(m[0], f"\\{m[0]}"), text)

        comments = "".join(f"% {' '.join(note.split())}\n" for note in self.notes)
        return f"{comments}{self._table('latex_raw', escaped)}\n"

    def as_csv(self) -> str:
        text, rows = io.StringIO(), self.figures
        writer = csv.DictWriter(text, list(dict.fromkeys(name for row in rows for name in row)))
        writer.writeheader()
        writer.writerows({name: _inert(cell) for name, cell in row.items()} for row in rows)
        return text.getvalue()

    def write(self, stem: Path) -> None:
        exports = {".csv": self.as_csv(), ".md": self.as_markdown(), ".tex": self.as_latex()}
        for suffix, text in exports.items():
            files.write_atomically(stem.with_suffix(suffix), text)

    def _table(self, style: str, escaped: Callable[[str], str]) -> str:
        everything = [self.header, *self.rows]
        header, *rows = ([escaped(" ".join(cell.split())) for cell in row] for row in everything)
        alignment = ["left", *["right"] * (len(header) - 1)] if rows else None
        return tabulate(rows, header, style, disable_numparse=True, colalign=alignment)


def as_text(summary: Summary) -> str:
    """Returns the table for a terminal, with as many columns as fit. The files have them all."""
    sheet = Sheet.of(summary)._replace(notes=notes(summary, is_brief=True))
    columns = dict(zip(sheet.header, zip(*sheet.rows, strict=True), strict=False))
    gains = (columns.get(name, [""] * len(sheet.rows)) for name in (_OVER_BEST, _OVER_RETRY))
    is_repeated = all(gain in ("", other) for gain, other in zip(*gains, strict=True))
    for name in [*[_OVER_BEST] * is_repeated, *_LEAST_NEEDED]:
        if len(sheet.as_text().partition("\n")[0]) > _TERMINAL and name in columns:
            del columns[name]
            rows = list(map(list, zip(*columns.values(), strict=True)))
            sheet = sheet._replace(header=list(columns), rows=rows)
    return sheet.as_text()


def _inert(cell: Any) -> Any:
    """A spreadsheet would run text that starts like a formula."""
    return f"'{cell}" if isinstance(cell, str) and re.match(r"\s*[=+\-@]|[\t\r]", cell) else cell


def with_error(mean: float | None, error: float | None, missing: str = "none") -> str:
    if mean is None:
        return missing
    return f"{mean:.3f}" if error is None else f"{mean:.3f} ± {error:.3f}"


def gain_text(gain: dict[str, Any] | None) -> str:
    if gain is None:
        return ""
    interval = "" if gain["low"] is None else f" [{gain['low']:+.3f}, {gain['high']:+.3f}]"
    return f"{gain['mean']:+.3f}{interval}"


def _repaid(method: dict[str, Any]) -> str:
    if not method["training_calls"] or not ("gain" in method or "gain_over_retry" in method):
        return ""
    if method["payback_tasks"] is not None:
        return f"{method['payback_tasks']:,} tasks"
    return "unclear" if may_be_chance(method.get("gain_over_retry") or method["gain"]) else "never"


def _tokens(method: dict[str, Any]) -> str:
    if method["tokens"] is None:
        return ""
    return f"{'~' if _is_estimated(method) else ''}{method['tokens']:,.0f}"


def _is_estimated(method: dict[str, Any]) -> bool:
    return method["tokens"] is not None and method["input_tokens"] is None
