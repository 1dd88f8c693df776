"""Plays one task of a `verifiers` environment: TASK BASE_URL [FOLDER]. It needs its own Python."""

import asyncio
import sys
from pathlib import Path

import verifiers.v1 as vf
from verifiers.v1.utils.trace_store import append_trace


class Spelling(vf.Task[vf.TaskData]):
    @vf.reward(weight=1.0)
    async def spelled(self, trace: vf.Trace) -> float:
        return float("".join(message.content for message in trace.assistant_messages) == "aba")


async def main(task, base_url, folder=None):
    config = vf.AgentConfig(
        model="any",
        harness={"id": "null"},
        runtime=vf.SubprocessConfig(),  # Its default runtime is remote.
        client={"type": "eval", "base_url": base_url, "api_key_var": "UNSET_KEY"},
    )
    data = vf.TaskData(idx=int(task), prompt=f"Spell word {task}, one letter a turn.")
    async with vf.make_agent(config).interaction(Spelling(data)) as talk:
        said = (await talk.turn()).last_reply
        for right in "ab":
            said = (await talk.turn("It clicks." if said == right else "It thuds.")).last_reply
    if folder:
        await append_trace(Path(folder), talk.trace, asyncio.Lock(), "spelling")
    print(talk.trace.reward)


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
