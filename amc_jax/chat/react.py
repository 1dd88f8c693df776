"""The reply format that agents are asked for."""

_THINKING = {
    "react": "Thought: <a sentence or two on what to do next, and why>",
    "reflact": (
        "Reflection: <where you are, what you carry and what you are focused on, "
        "and how that stands against the goal>"
    ),
}
STYLES = tuple(_THINKING)
NO_ACTION = 'Your reply held no usable action. End it with "Action:" and exactly one action.'


def system_prompt(guide: str, style: str = "react") -> str:
    """Returns an environment's guide to its actions, followed by the reply format."""
    return (
        f"{guide.strip()}\n\nTake one action per turn. Always reply in this form:\n\n"
        f"{_THINKING[style]}\nAction: <the action>"
    )
