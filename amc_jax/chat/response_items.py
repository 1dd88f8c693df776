"""The items of the Responses API as chat messages, for logs and for a policy function's reply."""

from collections.abc import Iterable

from amc_jax.chat.messages import Message, text_of, with_plain_calls

CALLS = ("function_call", "custom_tool_call")


def as_messages(items: Iterable[Message]) -> list[Message]:
    """Joins the items of each reply, which are its reasoning, text and calls, into a message."""
    messages: list[Message] = []
    reply: Message | None = None  # The one that further items belong to.
    for item in items:
        kind = "message" if "role" in item else str(item.get("type"))
        if kind in CALLS:
            if reply is None:
                messages.append(reply := {"role": "assistant", "content": None})
            call = item | {"id": item.get("call_id") or item.get("id")}
            reply["tool_calls"] = [*(reply.get("tool_calls") or ()), call]
        elif kind.endswith("_call_output"):
            messages.append({"role": "tool", "content": item.get("output")})
            reply = None
        elif kind == "reasoning" or kind.endswith("_call"):  # The provider ran such a tool itself.
            continue
        elif item.get("role") != "assistant":
            messages.append(item)
            reply = None
        elif reply is not None and item.get("type") == "message":
            calls = [with_plain_calls(part).get("tool_calls", []) for part in (reply, item)]
            if calls[1] or isinstance(reply.get("content"), list):  # Text would lose their blocks.
                reply["tool_calls"] = calls[0] + calls[1]
            reply["content"] = text_of(reply.get("content")) + text_of(item["content"])
        else:
            messages.append(reply := dict(item))
    return messages
