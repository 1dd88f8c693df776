"""An unmodified openai-agents agent with real tools over SQLite: a retry loop against a Solver.

Run it with `pip install '.[agents]'`, as: python examples/sql_agent.py [TASKS]
The model is a scripted stand-in. For a real one, pass amc_jax.ChatPolicy("gpt-6-luna").
"""

import json
import random
import re
import sqlite3
import sys

import agents
import openai

import amc_jax

agents.set_tracing_disabled(True)
ATTEMPTS, TURNS = 8, 8
SCHEMA = """
CREATE TABLE orders (id INTEGER PRIMARY KEY, status TEXT);
CREATE TABLE returns (id INTEGER PRIMARY KEY REFERENCES orders);
CREATE TABLE inspections (id INTEGER PRIMARY KEY REFERENCES returns);
CREATE TABLE restocks (id INTEGER PRIMARY KEY REFERENCES inspections);
CREATE TABLE refunds (id INTEGER PRIMARY KEY REFERENCES restocks);
PRAGMA foreign_keys = ON;
"""


async def agent(task, base_url):
    """Knows nothing of amc-jax. Each run has its own database, so a fork may repeat its tools."""
    database = sqlite3.connect(":memory:")
    database.executescript(f"{SCHEMA} INSERT INTO orders VALUES ({int(task)}, 'delivered');")

    @agents.function_tool
    async def run_sql(statement: str) -> str:
        """Runs one SQLite statement."""
        try:
            cursor = database.execute(statement)
            return f"Rows: {cursor.fetchall()}" if cursor.description else "Saved."
        except sqlite3.Error as error:
            return f"Error: {error}"

    async with openai.AsyncOpenAI(base_url=base_url, api_key="unused") as client:
        model = agents.OpenAIResponsesModel("gpt-6-luna", client)
        clerk = agents.Agent("clerk", instructions=SCHEMA, tools=[run_sql], model=model)
        await agents.Runner.run(clerk, f"Refund order {task}.", max_turns=TURNS + 1)
    return database.execute("SELECT count(*) FROM refunds").fetchone()[0]


agent.replayable = True  # So the solver may fork it.


def stand_in(messages, *, seed):
    """Tries one plausible statement a turn, and stops after the refund or its last turn."""
    order = re.search(r"\d+", messages[1]["content"])[0]
    results = [message["content"] for message in messages if message["role"] == "tool"]
    if results.count("Saved.") == 4 or len(results) == TURNS:
        return "That is all I can do."
    tables = ("returns", "inspections", "restocks", "refunds")
    statement = f"INSERT INTO {random.Random(seed).choice(tables)} VALUES ({order})"
    call = {"name": "run_sql", "arguments": json.dumps({"statement": statement})}
    return {"tool_calls": [{"function": call}]}


def make_env():
    return amc_jax.AgentEnv(agent)


def retry_loop(task):
    calls = 0
    for attempt in range(ATTEMPTS):
        result = amc_jax.steer(
            make_env, stand_in, task=task, particles=1, seed=100 * task + attempt
        )
        calls += result.policy_calls
        if result.best.total_reward:
            break
    return result.best.total_reward, calls


if __name__ == "__main__":
    tasks = range(100, 100 + int(sys.argv[1] if sys.argv[1:] else 50))
    solver = amc_jax.Solver(make_env, stand_in, attempts=ATTEMPTS, max_steps=TURNS + 1)
    solved = [(r.best.total_reward, r.policy_calls) for r in map(solver.solve, tasks)]
    for name, results in (("retry", list(map(retry_loop, tasks))), ("Solver", solved)):
        wins, calls = map(sum, zip(*results, strict=True))
        print(f"{name}: {wins:.0f} of {len(tasks)} tasks, with {calls} calls (scripted stand-in)")
    print(f"It is now {solver.status}.")
