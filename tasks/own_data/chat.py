"""Chat messages in a cell, as OpenAI's API and ShareGPT write them."""

import re
from typing import Any

from harness import Row, UsageError

from .columns import as_text, nested

Messages = list[dict[str, str]]

_ROLES = {"system": "system", "developer": "system", "user": "user", "human": "user"}
_ROLES |= dict.fromkeys(("assistant", "gpt", "model", "bot"), "assistant")


def is_chat(row: Row, column: str) -> bool:
    value = row.pick([column]).get(column)
    if isinstance(value, str) and not re.match(r"\s*\[\s*\{", value):
        return False
    first = value[0] if isinstance(value := nested(value), list) and value else None
    return isinstance(first, dict) and bool(first.keys() & {"role", "from"})


def read_chat(row: Row, column: str) -> Messages:
    if not is_chat(row, column):
        raise UsageError(f"{row.place}: '{column}' must be a list of messages, each with a role and a content")
    return [_message(row, column, each) for each in nested(row.pick([column])[column])]


def split_reply(row: Row, column: str) -> tuple[Messages, str | None]:
    """The conversation up to the user's last turn, and the assistant's reply to it if the row has one."""
    messages = read_chat(row, column)
    reply = messages.pop()["content"] if messages[-1]["role"] == "assistant" else None
    if not messages or messages[-1]["role"] != "user" or not messages[-1]["content"].strip():
        raise UsageError(f"{row.place}: '{column}' must end with a question of the user's, or with the reply to one")
    return messages, reply


def transcript(messages: Messages) -> str:
    if len(messages) == 1:
        return messages[0]["content"]
    return "\n\n".join(f"{message['role']}: {message['content']}" for message in messages)


def _message(row: Row, column: str, message: Any) -> dict[str, str]:
    fields = message if isinstance(message, dict) else {}
    written, content = fields.get("role") or fields.get("from"), fields.get("content", fields.get("value"))
    if (role := _ROLES.get(str(written).strip().lower())) is None:
        raise UsageError(
            f"{row.place}: a message in '{column}' has the role {written!r}, not system, user or assistant"
        )
    parts = [
        part.get("text") if isinstance(part, dict) else part
        for part in (content if isinstance(content, list) else [content])
    ]
    if not all(isinstance(part, (str, int, float)) for part in parts):
        raise UsageError(f"{row.place}: a message in '{column}' has a content that is not text")
    return {"role": role, "content": "\n".join(as_text(row, column, part) for part in parts)}
