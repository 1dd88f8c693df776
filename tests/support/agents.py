"""One task, played by an unmodified agent in each framework, and a model that calls tools."""

import json
import random

import httpx2
import openai

from tests.support.chat_server import ChatServer

LEVERS = ("red", "green", "blue")
PROMPT = "Open the safe by pulling levers."
TOOLS = [
    {
        "type": "function",
        "function": {
            "name": "pull",
            "description": "Pulls a lever.",
            "parameters": {"type": "object", "properties": {"lever": {"type": "string"}}},
        },
    }
]


class Safe:
    """It opens if each of `task` pulls in a row is the right one."""

    def __init__(self, task):
        self.left, self.reward = [LEVERS[n * n % 3] for n in range(task)], 1.0

        def pull(lever: str) -> str:
            """Pulls a lever.

            Args:
                lever: Its colour.
            """
            is_right = lever == self.left.pop(0)
            self.reward *= is_right
            return f"It {'clicks' if is_right else 'thuds'}.{'' if self.left else ' No more.'}"

        self.pull = pull


def post(url, body):
    with httpx2.Client(verify=False, trust_env=False) as client:  # Loading certificates is slow.
        return client.post(url, json=body)


def ask(base_url, text, model="any", **options):
    body = {"model": model, "messages": [{"role": "user", "content": text}]} | options
    answer = post(f"{base_url}/chat/completions", body).raise_for_status()
    return answer.json()["choices"][0]["message"]["content"]


def clicks(states):
    return [" ".join(state.observations).count("clicks") for state in states]


def guess(messages, seed, tools=TOOLS):
    """A stand-in that pulls at random. It signs its calls, and insists on seeing that again."""
    for message in messages:
        assert all("signature" in call for call in message.get("tool_calls") or ())
    name, arguments = "pull", {"lever": random.Random(seed).choice(LEVERS)}
    if "No more." in json.dumps(messages[-1]):
        if "final_answer" not in json.dumps(tools):
            return {"content": "Finished."}
        name, arguments = "final_answer", {"answer": "Finished."}
    function = {"name": name, "arguments": json.dumps(arguments, separators=(",", ":"))}
    return {"content": None, "tool_calls": [{"id": "", "function": function, "signature": "s"}]}


class ToolModel(ChatServer):
    def completion(self, body):
        seeds = [body["seed"] + i for i in range(body.get("n", 1))]
        answers = [guess(body["messages"], seed, body.get("tools")) for seed in seeds]
        return {
            "model": body["model"],
            "choices": [{"message": answer, "finish_reason": "stop"} for answer in answers],
            "usage": {"prompt_tokens": 100, "completion_tokens": 10 * len(seeds)},
        }


def chat(task, base_url, opening=PROMPT, **options):
    """Returns the reward and the messages."""
    safe, messages = Safe(task), [{"role": "user", "content": opening}]
    options.setdefault("http_client", openai.DefaultHttpxClient(verify=False))  # It is quicker.
    client = openai.OpenAI(base_url=base_url, api_key="none", **options)
    while True:
        reply = client.chat.completions.create(model="any", messages=messages, tools=TOOLS)
        messages.append(reply.choices[0].message.model_dump(exclude_none=True))
        if not (calls := reply.choices[0].message.tool_calls):
            return safe.reward, messages
        for call in calls:
            result = safe.pull(**json.loads(call.function.arguments))
            messages.append({"role": "tool", "tool_call_id": call.id, "content": result})


def sdk(task, base_url):
    return chat(task, base_url)[0]


def sdk_responses_streamed(task, base_url):
    safe, client = Safe(task), openai.OpenAI(base_url=base_url, api_key="none")
    tools = [{"type": "function", **TOOLS[0]["function"]}]
    sent = {"input": PROMPT}
    while True:
        with client.responses.stream(model="any", tools=tools, **sent) as stream:
            response = stream.get_final_response()
        if response.output_text:
            return safe.reward
        (call,) = response.output
        result = {"call_id": call.call_id, "output": safe.pull(**json.loads(call.arguments))}
        sent = {
            "previous_response_id": response.id,
            "input": [{"type": "function_call_output", **result}],
        }


async def openai_agents(task, base_url):
    import agents

    safe, client = Safe(task), openai.AsyncOpenAI(base_url=base_url, api_key="none")
    model = agents.OpenAIResponsesModel("any", client)
    agent = agents.Agent("opener", model=model, tools=[agents.function_tool(safe.pull)])
    await agents.Runner.run(agent, PROMPT, max_turns=30)
    return safe.reward


async def pydantic_ai(task, base_url):
    from pydantic_ai import Agent
    from pydantic_ai.models.openai import OpenAIResponsesModel
    from pydantic_ai.providers.openai import OpenAIProvider

    safe = Safe(task)
    model = OpenAIResponsesModel("any", provider=OpenAIProvider(base_url=base_url, api_key="none"))
    await Agent(model, tools=[safe.pull]).run(PROMPT)
    return safe.reward


def langgraph(task, base_url):
    langgraph_messages(safe := Safe(task), base_url, streaming=True)
    return safe.reward


def langgraph_messages(safe, base_url, streaming):
    from langchain_openai import ChatOpenAI
    from langgraph.graph import START, MessagesState, StateGraph
    from langgraph.prebuilt import ToolNode, tools_condition

    model = ChatOpenAI(model="any", base_url=base_url, api_key="none", streaming=streaming)
    bound = model.bind_tools([safe.pull])
    graph = StateGraph(MessagesState)
    graph.add_node("model", lambda state: {"messages": [bound.invoke(state["messages"])]})
    graph.add_node("tools", ToolNode([safe.pull]))
    graph.add_edge(START, "model").add_edge("tools", "model")
    graph.add_conditional_edges("model", tools_condition)
    state = graph.compile().invoke({"messages": [("user", PROMPT)]}, {"recursion_limit": 99})
    return state["messages"]


def smolagents(task, base_url):
    import smolagents

    safe = Safe(task)
    model = smolagents.OpenAIModel("any", api_base=base_url, api_key="none")
    tools = [smolagents.tool(safe.pull)]
    smolagents.ToolCallingAgent(tools, model, max_steps=30, verbosity_level=-1).run(PROMPT)
    return safe.reward


def anthropic_streamed(task, base_url):
    import anthropic

    safe, client = Safe(task), anthropic.Anthropic(base_url=base_url, api_key="none")
    declared = TOOLS[0]["function"]
    tools = [{"name": declared["name"], "input_schema": declared["parameters"]}]
    messages = [{"role": "user", "content": PROMPT}]
    while True:
        with client.messages.stream(
            model="any", max_tokens=99, tools=tools, messages=messages
        ) as s:
            reply = s.get_final_message()
        if reply.stop_reason != "tool_use":
            return safe.reward
        (call,) = reply.content
        result = {"type": "tool_result", "tool_use_id": call.id, "content": safe.pull(**call.input)}
        messages.append({"role": "assistant", "content": reply.content})
        messages.append({"role": "user", "content": [result]})


def anthropic_tool_runner(task, base_url):
    import anthropic

    safe, client = Safe(task), anthropic.Anthropic(base_url=base_url, api_key="none")
    client.beta.messages.tool_runner(
        model="any",
        max_tokens=99,
        tools=[anthropic.beta_tool(safe.pull)],
        messages=[{"role": "user", "content": PROMPT}],
    ).until_done()
    return safe.reward


FRAMEWORKS = (
    *(openai_agents, pydantic_ai, langgraph, smolagents),
    *(anthropic_streamed, anthropic_tool_runner),
)
TRACING_OFF = {
    "OPENAI_AGENTS_DISABLE_TRACING": "1",
    "LANGSMITH_TRACING": "false",
    "LANGCHAIN_TRACING_V2": "false",
    "OTEL_SDK_DISABLED": "true",
    "HF_HUB_DISABLE_TELEMETRY": "1",
    "PYDANTIC_AI_NO_BANNER": "1",
    "LITELLM_LOCAL_MODEL_COST_MAP": "True",
    "LITELLM_LOCAL_ANTHROPIC_BETA_HEADERS": "True",
    "MSWEA_SILENT_STARTUP": "1",
}
