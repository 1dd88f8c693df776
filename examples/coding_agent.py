"""mini-swe-agent, unchanged, mends a small git repository. Its model is a scripted stand-in."""

import json
import os
import random
import subprocess
import sys
import tempfile
from pathlib import Path

from minisweagent.agents.default import DefaultAgent
from minisweagent.environments.local import LocalEnvironment
from minisweagent.models import get_model

import amc_jax

TEST = f"{sys.executable} -B -m unittest"
PROMPTS = {"system_template": "You mend bugs.", "instance_template": "{{task}} Work in {{cwd}}"}
SIGNS = {"total": "+", "change": "-", "area": "*"}


class Shell(LocalEnvironment):
    execute = amc_jax.once(LocalEnvironment.execute)  # A fork runs no command again.


def agent(task, base_url, workspace):
    settings = {"model_kwargs": {"api_base": base_url, "api_key": "x"}}
    model = get_model("openai/gpt-4.1-mini", settings)
    DefaultAgent(model, Shell(cwd=str(workspace)), **PROMPTS).run(task)
    tests = subprocess.run(TEST, shell=True, cwd=workspace, capture_output=True)
    return tests.returncode == 0, subprocess.check_output(["git", "diff"], cwd=workspace, text=True)


def stand_in(messages, *, seed):  # It guesses at each bug in turn, and then submits.
    folder, left = messages[1]["content"].split()[-1], list(SIGNS)[len(messages) // 2 - 1 :]
    command = "echo COMPLETE_TASK_AND_SUBMIT_FINAL_OUTPUT"
    if left:
        sign, file = random.Random(seed).choice([SIGNS[left[0]], "%"]), f"{folder}/{left[0]}.py"
        command = f"echo 'def f(a, b): return a {sign} b' > {file} && {TEST}"
    call = {"name": "bash", "arguments": json.dumps({"command": command})}
    return {"tool_calls": [{"function": call}]}


def make_repository(folder):
    lines = ["import unittest", "class Sums(unittest.TestCase):"]
    for name, sign in SIGNS.items():
        Path(folder, f"{name}.py").write_text("def f(a, b): return 0\n")
        lines.append(f"  def test_{name}(self): import {name}; assert {name}.f(7, 2) == 7 {sign} 2")
    Path(folder, "test_sums.py").write_text("\n".join(lines))
    subprocess.run("git init -q && git add .", shell=True, cwd=folder, check=True)


if __name__ == "__main__":
    os.environ.setdefault("LITELLM_LOCAL_MODEL_COST_MAP", "True")  # Or it downloads its prices.
    with tempfile.TemporaryDirectory() as repository:
        make_repository(repository)
        solver = amc_jax.Solver(lambda: amc_jax.AgentEnv(agent, workspace=repository), stand_in)
        best = solver.solve("Make the tests pass.").best
        print(f"Reward {best.total_reward:g}, with this patch:\n{best.output}")
