import ast
import collections
import importlib.util
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import amc_jax
from amc_jax.util import parsing
from amc_jax.value.judge import FOA


def test_every_public_name_loads():
    assert all(getattr(amc_jax, name) for name in amc_jax.__all__)
    assert Path(amc_jax.__file__).with_name("py.typed").exists()


@pytest.mark.skipif(not importlib.util.find_spec("mypy"), reason="needs mypy")
@pytest.mark.slow
def test_a_type_checker_sees_every_public_name(tmp_path):
    lines = [f"reveal_type(amc_jax.{name})" for name in amc_jax.__all__]
    program = tmp_path / "program.py"
    program.write_text("\n".join(["import amc_jax", *lines, "amc_jax.stear"]))
    shown = subprocess.run(
        [sys.executable, "-m", "mypy", program], capture_output=True, text=True
    ).stdout
    assert shown.count("Revealed type") == len(lines) and 'is "Any"' not in shown
    assert 'no attribute "stear"' in shown


def test_every_module_and_class_says_what_it_is_and_no_class_name_has_two_meanings():
    names = collections.Counter()
    for path in Path(amc_jax.__file__).parent.rglob("*.py"):
        module = parsing.parse(path.read_text())
        classes = [node for node in ast.walk(module) if isinstance(node, ast.ClassDef)]
        names.update(node.name for node in classes)
        for node in (module, *classes):
            assert not (ast.get_docstring(node) or "Attributes:").startswith("Attributes:"), path
    assert [name for name, count in names.items() if count > 1] == []


def test_the_api_page_has_the_signature_of_every_public_function_and_constructor():
    page = re.sub(r"\s+", "", (Path(__file__).parents[1] / "docs" / "api.md").read_text())
    assert [name for name in amc_jax.__all__ if f"`{name}`" not in page] == []
    owners = {
        "": (amc_jax, "steer steer_without_forking Solver AgentEnv Judge ChatPolicy LocalPolicy"),
        "kernels.": (amc_jax.kernels, "init step resample update normalise ess"),
        "ValueNetwork.": (amc_jax.ValueNetwork, "from_pretrained"),
        "network.": (amc_jax.ValueNetwork, "encode pack save"),
        "ValueModel.": (amc_jax.ValueModel, "load"),
        "solver.": (amc_jax.Solver, "solve solve_all"),
    }
    others = "once read_logs check_env GymnasiumEnv get_config collect train tune evaluate sweep"
    for prefix, (owner, names) in [*owners.items(), ("", (amc_jax, others))]:
        for name in names.split():
            found = inspect.signature(getattr(owner, name)).parameters.values()
            plain = [p.replace(annotation=p.empty) for p in found if p.name != "self"]
            shown = f"{prefix}{name}{inspect.Signature(plain)}".replace(repr(FOA), "...").replace(
                "'", '"'
            )
            assert shown.replace(" ", "") in page, shown
