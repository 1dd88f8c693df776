"""The one reader of replies: for environments, judges and imported logs."""

import bisect
import functools
import re

_TAGS = "think|thinking|thought|reasoning|reflection|scratchpad|seed:think"
_OPENS = rf"<(?:{_TAGS})>|\[THINK\]|◁think▷|<\|begin_of_thought\|>|<\|channel\|>analysis"
_CLOSES = (
    rf"</(?:{_TAGS})>|\[/THINK\]|◁/think▷|<\|end_of_thought\|>|<\|channel\|>final<\|message\|>"
)
_TAG = re.compile(rf"(?P<opens>{_OPENS})|{_CLOSES}", re.IGNORECASE)
_END_TOKEN = re.compile(r"<\|(?:im_end|eot_id|endoftext|end|return)\|>")


def _label(words: str) -> str:
    """A label with its colon, in whatever markup: `**Action 2**:`, `[action]:`, `Action:__`."""
    colon = "[:\N{FULLWIDTH COLON}]"
    name = rf"(?:{words})(?:[ \t]?#?\d{{1,3}})?"
    return rf"(?P<mark>[*_`]{{0,3}})\[?{name}\]?(?P<shut>[*_`]{{0,3}})[ \t]{{0,3}}{colon}"


def _line_label(words: str) -> str:
    """A label that starts a line, or a heading with no colon."""
    bullet = r"^(?P<indent>[ \t]*)(?:(?:#{1,6}|>|[-+*•]|\d{1,2}[.)])[ \t]+){0,3}"
    return rf"{bullet}{_label(words)}|^(?:#{{1,6}}[ \t]*|\*\*)(?:{words})(?:\*\*)?[ \t\r]*$"


_ACTION = r"(?:(?:next|final|my|chosen)[ \t])?action"
_FLAGS = re.IGNORECASE | re.MULTILINE
# From the surest spelling to the least sure. Only the first kind that a reply has counts.
_MARKERS = (
    re.compile(_line_label(_ACTION) + r"|^[ \t]*<action>", _FLAGS),
    re.compile(r"(?<![^\W_])" + _label("Action|ACTION") + "|<action>"),
    re.compile(r"(?<=[.!?。,;])[ \t]*" + _label(_ACTION), re.IGNORECASE),
)
_INVENTED = re.compile(
    _line_label("observation|(?:environment|tool) (?:response|output|result)")
    + "|<observation>|<tool_response>|^(?-i:User|Human):",
    _FLAGS,
)
_OBSERVATION = re.compile(_line_label("observation"), _FLAGS)
_THOUGHT = re.compile(_line_label("thought|reflection|reasoning"), _FLAGS)
_INVENTED_IN_LINE = re.compile(r"(?<=\S)[ \t]+" + _label("Observation|OBSERVATION") + r"\**\s")
_FENCED = re.compile(r"\s*(```+|~~~+)(?:[\w+-]*[ \t\r]*\n)?(.*?)(?:\1|\Z)", re.DOTALL)
_WRAPPED = re.compile(r"(\*{1,3}|`{1,2}|_{1,2}(?=\S+ ))(?![*\s])(.*?[^\s*])\1\.?[ \t\r]*(?=\n|\Z)")


def without_thinking(reply: str) -> str:
    """Removes thinking, which may lack its opening tag or be cut off."""
    kept, start, thinking = "", 0, False
    for tag in _TAG.finditer(reply):
        before = reply[tag.start() - 1 : tag.start()]
        if not thinking and before and before in "\"'`[(":  # It is quoted, as in code.
            continue
        if tag["opens"]:
            kept += "" if thinking else reply[start : tag.start()]
        elif not thinking:
            kept = ""
        start, thinking = tag.end(), bool(tag["opens"])
    return (kept + ("" if thinking else reply[start:])).strip() if start else reply


@functools.lru_cache(8)  # A reply is read several times in a row.
def spoken(reply: str) -> str:
    """What is acted on and sent back: no thinking, and nothing from an invented observation on."""
    text = without_thinking(reply)
    if end := _END_TOKEN.search(text):
        text = text[: end.start()]
    if not (
        first := min(
            filter(None, (m.search(text) for m in _MARKERS)), key=re.Match.start, default=None
        )
    ):
        invented = _OBSERVATION.search(text, 1) if "```" not in text else None
        return text[: invented.start()].rstrip() if invented and not invented["indent"] else text
    found = _outside_code(text, first, _INVENTED)[:1]
    line_end = (text + "\n").index("\n", first.end())
    in_line = _INVENTED_IN_LINE.search(text, first.end(), line_end)
    if in_line and not re.search(r"[\"'\[({]", text[first.end() : in_line.start()]):
        found = [in_line]
    return text[: found[0].start()].rstrip() if found else text


def marked_action(reply: str) -> str | None:
    """What follows the last action marker, without markup. None if there is no marker."""
    text = spoken(reply)
    for spelling in _MARKERS:
        if first := spelling.search(text):
            marker = [first, *_outside_code(text, first, spelling)][-1]
            musing = _outside_code(text, marker, _THOUGHT)[:1]
            return _bare(_after(text[: musing[0].start()] if musing else text, marker))
    return None


def parse_action(reply: str) -> str:
    """The marked action, or all that was said if there is no marker."""
    action = marked_action(reply)
    return _bare(spoken(reply)) if action is None else action


def parse_command(reply: str, commands: str) -> str:
    """Returns the one-line command in a reply.

    With no marker, only a line that starts like `commands` is one.
    """
    action = marked_action(reply)
    if action is None:
        action = _bare(spoken(reply))
        if "\n" in action or not re.match(commands, action):
            return ""
    return action.strip().partition("\n")[0].strip("` \r")


def _outside_code(text: str, first: re.Match[str], pattern: re.Pattern[str]) -> list[re.Match[str]]:
    """The later matches that are not part of the first action's code: fenced, or indented."""
    depth = len(first.groupdict().get("indent") or "")
    in_fence = _is_fenced(text, first.start())
    fences = [fence.start() for fence in re.compile("```").finditer(text, first.end())]
    return [
        match
        for match in pattern.finditer(text, first.end())
        if len(match.groupdict().get("indent") or "") <= depth + 1
        and (in_fence or bisect.bisect(fences, match.start()) % 2 == 0)
    ]


def _is_fenced(text: str, position: int) -> bool:
    return text.count("```", 0, position) % 2 == 1


def _after(text: str, marker: re.Match[str]) -> str:
    """Closes whatever the marker left open: its emphasis, a tag, or a fence around the reply."""
    rest, groups = text[marker.end() :], marker.groupdict()
    if marker[0].strip().lower() == "<action>":
        return re.split("(?i)</action>", rest)[0]
    if _is_fenced(text, marker.start()) and not _FENCED.match(rest.partition("\n")[0]):
        rest = rest.partition("```")[0]
    if (mark := groups.get("mark")) and not groups["shut"]:
        closing = mark[::-1]
        if rest.startswith(closing):
            return rest.removeprefix(closing)
        line = rest.lstrip("\r\n").partition("\n")[0]
        return (
            line[: line.rindex(closing)] if closing in line else rest.rstrip().removesuffix(closing)
        )
    return rest


def _bare(action: str) -> str:
    if fenced := _FENCED.match(action):
        action = fenced[2]
    elif (wrapped := _WRAPPED.match(action.strip())) and wrapped[1] not in wrapped[2]:
        return _bare(wrapped[2])
    first, _, rest = action.rstrip().partition("\n")
    # Code that starts on a line of its own keeps its indentation.
    block = (
        rest.lstrip("\r\n") if not first.strip() else action.rstrip() if fenced else action.strip()
    )
    return block if "\n" in block else block.strip()
