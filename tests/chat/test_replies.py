import asyncio
import logging
import random

import pytest

import amc_jax
from amc_jax.chat import replies
from amc_jax.envs.textcraft.env import TextCraft
from amc_jax.value.judge import read_score
from tests.support import ladder


@pytest.mark.parametrize(
    ("reply", "action"),
    [
        ("Action: open door\nObservation: It opens.\nAction: leave", "open door"),
        ("Action: open door Observation: It opens. Action: leave", "open door"),
        ("<think>Maybe\nAction: burn house\nNo, that", ""),
        ("Maybe\nAction: burn house\nNo.</think>\nAction: open door", "open door"),
        ("action: open door", "open door"),
        ("Action\N{FULLWIDTH COLON}open door", "open door"),
        ("**Action: open door**", "open door"),
        ("Action:\n```\nopen door\n```", "open door"),
        ("```\nopen door\n```", "open door"),
        ("Observation: A door.\nThought: Open it. Action: open door", "open door"),
        ("Action: leave\nNo, better:\nAction: open door", "open door"),
        ("open door", "open door"),
        ("open door\nObservation: It opens.", "open door"),
        ('{"action": "open"}', '{"action": "open"}'),
        ("Action: ls *", "ls *"),
        ("Action: *.py and *.md", "*.py and *.md"),
        ("Action: __init__", "__init__"),
        ("Action: echo `a` `b`", "echo `a` `b`"),
        ('Action: say("<think>")', 'say("<think>")'),
        ('Action: note("an Observation: rain")', 'note("an Observation: rain")'),
        ("Action: log the transaction: 12", "log the transaction: 12"),
    ],
)
def test_a_reply_gives_its_action(reply, action):
    assert replies.parse_action(reply) == action


ACTIONS = ("open door", "search[red mug]", 'call {"a": 2, "b": "x*y"}', "打开 门", "2 * 3")
CODE = (
    "for x in xs:\n    if x:\n        print(x)",
    "class A:\n    action: str\n    observation: str",
    "    x = 1\n    y = 2",
)
THINKING = (
    "",
    "<think>Hm.\nAction: burn house\nObservation: Ash.\nNo.</think>",
    "Perhaps\nAction: burn house\n</think>\n\n",
    "<thinking>Action: burn house</thinking>\n",
    "[THINK]Action: burn house[/THINK]",
)
THOUGHTS = ("", "Thought: The next action: something safe.\n", "**Thought:** Go on.\n\n")
MARKERS = (
    *("Action:", "action:", "ACTION :", "**Action:**", "**Action**:", "Action 3:", "- Action:"),
    *("### Action:", "Action\N{FULLWIDTH COLON}", "Next action:", "_Action_:", "### Action\n"),
)
AROUND_A_LINE = (" {}", "{}", "\n{}", " `{}`", " **{}**", "\n```\n{}\n```", " ```{}```")
AROUND_CODE = ("\n{}", "\n```python\n{}\n```", "\n```\n{}\n```\nThat should do.")
RUN_ONS = (
    "",
    "\n",
    "\nObservation: Done.\nAction: leave",
    "\r\n\r\n**Observation:** Done.\nThought: Good.\naction: leave",
    "\nOBSERVATION 2: Done.",
    "\nThought: That should work.",
    "\nUser: Done.\nAction: leave",
    "\n<think>Or\nAction: leave",
    "<|im_end|>\nAction: leave",
)


def test_known_actions_are_read_back_from_any_mix():
    rng = random.Random(0)
    for _ in range(4000):
        action = rng.choice(ACTIONS + CODE)
        around = rng.choice(AROUND_CODE if action in CODE else AROUND_A_LINE)
        said = rng.choice(MARKERS) + around.format(action)
        if action in ACTIONS:
            whole = (
                "**Action: {}**",
                "`Action: {}`",
                "<action>{}</action>",
                "```\nAction: {}\n```",
            )
            said = rng.choice([said, said, rng.choice(whole).format(action)])
        reply = rng.choice(THINKING) + rng.choice(THOUGHTS) + said + rng.choice(RUN_ONS)
        assert replies.parse_action(reply) == action, reply
        assert "burn" not in replies.spoken(reply) and "leave" not in replies.spoken(reply)


def test_a_judges_thinking_is_not_its_score():
    assert read_score("<think>The top is 1.</think>0.05", False) == 0.05
    assert read_score("<think>Score: 9 perhaps", True) is None


@pytest.mark.parametrize("reply", ["<think>Hm.</think>Action: up", "Hm.</think>\nAction: up"])
def test_thinking_is_stored_and_not_sent_back(reply):
    class Own(ladder.Ladder):
        def parse_action(self, text):
            return text.removeprefix("Action: ")

    seen = []
    result = amc_jax.steer(Own, lambda m: seen.append(m) or reply, task=0, particles=1)
    assert (result.best.steps[0].reply, result.best.total_reward) == (reply, 1)
    assert seen[-1][1]["content"] == "Action: up"


def test_chatter_is_no_command_and_a_run_of_it_is_reported_early(caplog):
    def play(reply, steps):
        return amc_jax.steer(TextCraft, lambda _: reply, task="stick", particles=1, max_steps=steps)

    assert play("I would get some wood first.", 5).parse_failures == 5
    assert play("get 1 bamboo", 5).parse_failures == 0
    with caplog.at_level(logging.WARNING, "amc_jax"):
        play("Let me see.", 30)
    (message,) = caplog.messages
    assert "10 of 10 replies" in message and "'Let me see.'" in message


def test_a_placeholder_key_is_a_word_like_any_other(server, monkeypatch):
    def said(key):
        monkeypatch.setenv("OPENAI_API_KEY", key)
        server.policy = lambda *_: f"I do not need {key}"
        return asyncio.run(
            amc_jax.ChatPolicy("toy", server.url)([{"role": "user", "content": "?"}])
        )

    assert said("anything") == "I do not need anything"
    assert said("test-key-0123456789") == "I do not need [key]"
