"""The `amc-jax` command. Heavy imports wait until a command runs, so that help is instant."""

import argparse
import importlib
import io
import logging
import os
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import amc_jax
from amc_jax.config import loading
from amc_jax.config.schema import Config
from amc_jax.errors import AmcError, InputError, RunStopped, require, unknown
from amc_jax.util import imports, process, reporting
from amc_jax.util.interrupts import Interrupts

_COMMANDS = {
    "demo": "collect, train, evaluate and report, in one go",
    "logs": "read logs that you have, and tell what a budget or steering would gain",
    "solve": "solve the tasks under one shared budget",
    "collect": "sample trajectories on the training tasks",
    "train": "train the value models that the methods need",
    "tune": "train an adapter for a local model, by imitation or GRPO",
    "evaluate": "run each method on the test tasks, and write the table and the report",
    "sweep": "evaluate over the values of any keys, singly or in a grid",
    "report": "write report.html and the tables, or compare several runs",
    "check": "test that an environment replays and forks properly",
    "doctor": "report devices, versions, speed, and whether the policy answers",
}
_EXAMPLES = """\
examples:
  amc-jax demo
  amc-jax logs my_runs/
  amc-jax solve --config textcraft --config.budget.tokens=2000000
  amc-jax demo --config sciworld_small --workdir runs/science
  amc-jax collect --config textcraft --config.policy.model=gpt-6-luna --dry-run
  amc-jax evaluate --config my_config.py --config.methods=best_of_n,amc_plus
  amc-jax sweep --workdir runs/demo --config.sweep.particles=5,15,60
  amc-jax report --workdir runs/demo

Any key can be set with --config.KEY=VALUE. To resume a run, repeat its command.

exit codes:
  0 done   1 failed   2 bad input   3 stopped or incomplete, and resumable   130, 143 interrupted
"""
_LOG_FIELDS = ("messages", "task", "reward")
_RESUME = "Run the same command again to resume."


def main(argv: Sequence[str] | None = None) -> int:
    with Interrupts() as interrupts:
        try:
            return _main(argv)
        except BaseException as error:
            # Some libraries turn a KeyboardInterrupt into an error of their own.
            if not (interrupts.received or isinstance(error, KeyboardInterrupt)):
                raise
            return _fail(f"interrupted. {_RESUME}", interrupts.exit_code)


def _main(argv: Sequence[str] | None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # An ASCII terminal has no ±.
    try:
        arguments, overrides = _split_overrides(sys.argv[1:] if argv is None else argv)
        parser = _parser()
        options = parser.parse_args(arguments)
        if options.command is None:
            parser.print_help()
            return 2
        _log_to_stderr()
        _configure_jax()
        with imports.users_folders():
            return _run(options, overrides)
    except RunStopped as error:
        return _fail(f"stopped: {error} {_RESUME}", 3)
    except AmcError as error:
        return _fail(f"error: {error}", 2 if isinstance(error, InputError) else 1)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except OSError as error:
        return _fail(f"error: {error}. Nothing that was stored is lost.", 1)


def _run(options: argparse.Namespace, overrides: dict[str, str]) -> int:
    # With no --config, the preset's environment is only a default: logs are not taken for its own.
    unchosen = {} if options.config else {"env.name": None}
    config = loading.load(options.config or "demo", unchosen | overrides)
    name = Path(options.config or "demo").stem + ("-solve" if options.command == "solve" else "")
    workdir = (options.workdir or Path("runs") / name).absolute()

    if options.command == "logs":
        return _logs(config, options)
    if options.command == "solve":
        return _show(_imported("solve")(config, workdir, options.value))
    if options.command == "check":
        verdict = _imported("check")(config)
        print(reporting.printable(str(verdict)))
        return 0 if verdict else 1
    if options.command == "doctor":
        return _doctor(config)

    from amc_jax.report import comparison, page, tables

    if options.command == "report" and options.folders[1:]:
        sheet = comparison.compare(options.folders)
        sheet.write(stem := (options.workdir or Path("runs")).absolute() / "comparison")
        print(reporting.printable(sheet.as_text()))
        logging.getLogger("amc_jax").info("report: %s.{md,csv,tex}", stem)
        return 0
    if options.command == "report":
        print(page.write_report(options.folders[0] if options.folders else workdir))
        return 0
    result = _imported(options.command)(config, workdir, dry_run=options.dry_run)
    if options.dry_run or not isinstance(result, dict):
        return 0
    print(reporting.printable(tables.as_text(result)), flush=True)
    logging.getLogger("amc_jax").info("report: %s", page.write_report(workdir))
    if failed := sum(method["failed"] for method in result["methods"].values()):
        raise RunStopped(f"{failed} episodes failed, and are left out of the scores.")
    return 0


def _imported(command: str) -> Any:
    """The function of that name, from the module of that name."""
    return getattr(importlib.import_module(f"amc_jax.commands.{command}"), command)


def _show(paragraphs: Iterable[str]) -> int:
    for paragraph in paragraphs:
        print(reporting.printable(paragraph), end="\n\n", flush=True)
    return 0


def _logs(config: Config, options: argparse.Namespace) -> int:
    named = {f"logs.{name}": path for name in _LOG_FIELDS if (path := getattr(options, name))}
    with process.rare_collections():
        from amc_jax.commands.logs.command import analyse_logs

        return _show(analyse_logs(loading.override(config, named), options.files, options.value))


def _doctor(config: Config) -> int:
    from amc_jax.commands import doctor

    failures = 0
    for line, passed in doctor.examine(config):
        print(reporting.printable(line), flush=True)
        failures += not passed
    return min(failures, 1)


def _parser() -> argparse.ArgumentParser:
    presets = "".join(
        f"  {name:<17}{loading.describe(f)}\n" for name, f in loading.presets().items()
    )
    layout: dict[str, Any] = {
        "epilog": f"presets:\n{presets}\n{_EXAMPLES}",
        "formatter_class": argparse.RawDescriptionHelpFormatter,
        "allow_abbrev": False,
    }
    description = "Steer an LLM agent with a small learned value model."
    parser = argparse.ArgumentParser("amc-jax", description=description, **layout)
    parser.add_argument("--version", action="version", version=amc_jax.__version__)
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")
    for name, purpose in _COMMANDS.items():
        command = commands.add_parser(name, help=purpose, description=purpose, **layout)
        command.add_argument("--config", help="a preset or a file (default: demo)")
        command.add_argument("--workdir", type=Path, help="the run folder (default: runs/CONFIG)")
        if name in ("logs", "solve"):
            command.add_argument("--value", help="a model's folder, module:function, or `judge`")
        if name == "logs":
            command.add_argument(
                "files", nargs="+", metavar="FILE", help="files, folders or patterns"
            )
            for field in _LOG_FIELDS:
                command.add_argument(
                    f"--{field}", metavar="FIELD", help=f"the field that holds the {field}"
                )
        elif name == "report":
            command.add_argument("folders", nargs="*", metavar="FOLDER", help="runs to compare")
        elif name not in ("check", "doctor", "solve"):
            needs = {"train": "updates and memory", "tune": "work"}.get(name, "cost")
            command.add_argument(
                "--dry-run", action="store_true", help=f"only estimate the {needs}"
            )
    return parser


def _split_overrides(argv: Sequence[str]) -> tuple[list[str], dict[str, str]]:
    if argv and not argv[0].startswith("-") and argv[0] not in _COMMANDS:
        raise unknown("command", argv[0], _COMMANDS)
    rest, overrides = [], {}
    words = iter(argv)
    for word in words:
        if not word.startswith("--config."):
            rest.append(word)
            continue
        key, equals, value = word.removeprefix("--config.").partition("=")
        if not equals:
            value = next(words, "--")
            require(not value.startswith("--"), f"{word} needs a value: {word}=VALUE.")
        overrides[key] = value
    return rest, overrides


class _Formatter(logging.Formatter):
    """A formatter that marks warnings, and keeps control characters from the terminal."""

    def format(self, record: logging.LogRecord) -> str:
        prefix = "warning: " if record.levelno >= logging.WARNING else ""
        return prefix + reporting.printable(record.getMessage())


def _log_to_stderr() -> None:
    os.environ.setdefault("TRANSFORMERS_VERBOSITY", "error")
    handler = reporting.AboveBars()
    handler.setFormatter(_Formatter())
    logger = logging.getLogger("amc_jax")
    logger.handlers, logger.propagate = [handler], False
    logger.setLevel(logging.INFO)


def _configure_jax() -> None:
    """JAX reads these when it is imported, which is later."""
    # A policy server may share the card, so JAX takes memory only as it needs it.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    if "XLA_PYTHON_CLIENT_MEM_FRACTION" not in os.environ:  # JAX refuses both spellings at once.
        os.environ.setdefault("XLA_CLIENT_MEM_FRACTION", "0.95")  # Its own cap is 75% of a card.
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "amc-jax"
    os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(cache))
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.2")


def _fail(message: str, code: int) -> int:
    print(f"amc-jax: {reporting.printable(message)}", file=sys.stderr)
    return code
