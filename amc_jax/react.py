"""The reply format that agents are asked for, and how an action is read from it."""

import re

_THINKING = {
    "react": "Thought: <a sentence or two on what to do next, and why>",
    "reflact": (
        "Reflection: <where you are, what you carry and what you are focused on, "
        "and how that stands against the goal>"
    ),
}
STYLES = tuple(_THINKING)
NO_ACTION = 'Your reply held no usable action. End it with "Action:" and exactly one action.'

_MARKER = re.compile(r"\**Action\**:\**")


def system_prompt(guide: str, style: str = "react") -> str:
    """An environment's guide to its actions, followed by the reply format."""
    return (
        f"{guide.strip()}\n\nTake one action per turn. Always reply in this form:\n\n"
        f"{_THINKING[style]}\nAction: <the action>"
    )


def parse_action(reply: str) -> str:
    """What follows the last `Action:`, or the whole reply if it has no such marker."""
    return _MARKER.split(reply)[-1].strip()


def parse_action_line(reply: str) -> str:
    """As `parse_action`, for one-line commands: chatter on later lines is dropped."""
    return parse_action(reply).strip("`\n ").partition("\n")[0].strip("` \r")
