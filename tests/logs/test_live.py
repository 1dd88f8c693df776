"""Each framework plays an episode live. Its own log of that must give the same steps."""

import functools
import json

import openai
import pytest

import amc_jax
from amc_jax.logs import reading
from tests.support import agents
from tests.support.agents import PROMPT, Safe

pytestmark = [pytest.mark.needs("agents"), pytest.mark.slow]
EXAMPLE = [{"role": "user", "content": "Say hello."}, {"role": "assistant", "content": "Hello."}]


def save(folder, safe, **log):
    record = {"task": 4, "reward": safe.reward} | log
    (folder / "log.json").write_text(json.dumps(record, default=lambda value: vars(value)))
    return safe.reward


async def openai_agents(folder, task, base_url):
    import agents as sdk

    safe, client = Safe(task), openai.AsyncOpenAI(base_url=base_url, api_key="none")
    model = sdk.OpenAIResponsesModel("any", client)
    agent = sdk.Agent("opener", model=model, tools=[sdk.function_tool(safe.pull)])
    return save(folder, safe, messages=(await sdk.Runner.run(agent, PROMPT)).to_input_list())


async def pydantic_ai(folder, task, base_url):
    from pydantic_ai import Agent
    from pydantic_ai.models.openai import OpenAIChatModel
    from pydantic_ai.providers.openai import OpenAIProvider

    safe = Safe(task)
    model = OpenAIChatModel("any", provider=OpenAIProvider(base_url=base_url, api_key="none"))
    result = await Agent(model, tools=[safe.pull], system_prompt="Be brief.").run(PROMPT)
    return save(folder, safe, messages=json.loads(result.all_messages_json()))


def langgraph(folder, task, base_url, dump="model_dump"):
    from langchain_core.load import dumpd
    from langchain_core.messages import message_to_dict

    dumps = {"model_dump": lambda m: m.model_dump(), "dumpd": dumpd, "to_dict": message_to_dict}
    safe = Safe(task)
    messages = agents.langgraph_messages(safe, base_url, streaming=False)
    return save(folder, safe, messages=list(map(dumps[dump], messages)))


def smolagents(folder, task, base_url):
    import smolagents as smol

    safe, model = Safe(task), smol.OpenAIModel("any", api_base=base_url, api_key="none")
    agent = smol.ToolCallingAgent([smol.tool(safe.pull)], model, verbosity_level=-1)
    return save(folder, safe, **agent.run(PROMPT, return_full_result=True).dict())


def anthropic(folder, task, base_url):
    import anthropic as sdk

    safe, client = Safe(task), sdk.Anthropic(base_url=base_url, api_key="none")
    messages = [{"role": "user", "content": PROMPT}]
    runner = client.beta.messages.tool_runner(
        model="any", max_tokens=99, tools=[sdk.beta_tool(safe.pull)], messages=list(messages)
    )
    for reply in runner:
        messages += filter(None, [reply.to_dict(), runner.generate_tool_call_response()])
    return save(folder, safe, messages=messages)


def mini_swe_agent(folder, task, base_url):
    from minisweagent.agents.default import DefaultAgent
    from minisweagent.environments.local import LocalEnvironment
    from minisweagent.models import get_model

    settings = {"model_kwargs": {"api_base": base_url, "api_key": "x"}}
    prompts = {"system_template": "You echo.", "instance_template": "{{task}}"}
    model = get_model("openai/gpt-4.1-mini", settings)
    agent = DefaultAgent(model, LocalEnvironment(cwd=str(folder)), **prompts)
    agent.run(PROMPT)
    agent.save(folder / "log.json", {"instance_id": task, "reward": 0.0})
    return 0.0


def inspect_ai(folder, task, base_url, log_format="eval"):
    import inspect_ai as ai
    from inspect_ai import dataset, model, scorer, solver, tool

    safe = Safe(task)

    @tool.tool
    def pull():
        async def execute(lever: str) -> str:
            """Pulls a lever.

            Args:
                lever: Its colour.
            """
            if "thuds" in (said := safe.pull(lever)):
                raise tool.ToolError(said)
            return said

        return execute

    asked, shown = (message["content"] for message in EXAMPLE)
    given = [
        model.ChatMessageUser(content=asked),
        model.ChatMessageAssistant(content=shown),
        model.ChatMessageUser(content=PROMPT),
    ]
    ai.eval(
        ai.Task(
            [dataset.Sample(given, target="never", id=task)],
            solver=[solver.use_tools(pull()), solver.generate()],
            scorer=scorer.includes(),
        ),
        model="openai-api/local/any",
        model_base_url=base_url,
        log_dir=str(folder),
        log_format=log_format,
        display="none",
    )
    return 0.0


class TwoAtOnce(agents.ToolModel):
    """Its first reply has words and two calls."""

    def completion(self, body):
        answer = super().completion(body | {"messages": body["messages"][-1:], "seed": 1})
        said = answer["choices"][0]["message"]
        if len(self.requests) == 1:
            said |= {"content": "Twice.", "tool_calls": said["tool_calls"] * 2}
        if "bash" in json.dumps(body["tools"]):
            word = "one" if len(self.requests) < 3 else "COMPLETE_TASK_AND_SUBMIT_FINAL_OUTPUT"
            for call in said["tool_calls"]:
                call["function"] = {"name": "bash", "arguments": {"command": f"echo {word}"}}
        return answer


@pytest.mark.parametrize(
    ("play", "options"),
    [
        *((play, {}) for play in (openai_agents, pydantic_ai, smolagents, anthropic)),
        (mini_swe_agent, {}),
        *((langgraph, {"dump": dump}) for dump in ("model_dump", "dumpd", "to_dict")),
        *((inspect_ai, {"log_format": name}) for name in ("eval", "json")),
    ],
)
def test_a_frameworks_own_log_gives_the_steps_of_its_live_episode(
    tmp_path, monkeypatch, play, options
):
    (folder := tmp_path / "logs").mkdir()
    monkeypatch.setenv("LOCAL_API_KEY", "none")
    monkeypatch.setenv("XDG_DATA_HOME", str(tmp_path))
    agent = functools.partial(play, folder, **options)
    with TwoAtOnce() as model:
        policy = amc_jax.ChatPolicy("toy", model.url)
        live = amc_jax.steer(lambda: amc_jax.AgentEnv(agent), policy, task=4, particles=1).best
    logs = reading.read(folder)
    ((logged, _),), (billing,) = logs.rollouts, logs.billings
    assert len(live.steps) >= 3 and live.actions[0].count("(") == 2 and not logs.notes
    assert (logged.actions, logged.rewards) == (live.actions, live.rewards)
    assert logged.observations[:-1] == live.observations[:-1]
    if play is not openai_agents:  # Its items hold no counts.
        assert billing.tokens == 110 * len(live.steps) and (billing.model or play is smolagents)
