"""The kinds of stream in which a model answers: how each begins, and what shows a whole answer.

Many servers copy these formats, so a kind is known by its events and never by its host.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

#: What an event holds, by dotted path: a value, a class of values, or `SOMETHING`. A path goes
#: through every item of a list, and `type` also stands for the name that the framing gives.
Shape = Mapping[str, object]
#: Any value that is not null, false or empty.
SOMETHING = object()


class EventFailure(NamedTuple):
    """A field whose value is the reason why the model gave up."""

    path: str
    value: object
    #: The HTTP status that means the same. It decides where the reason's wording does not.
    status: int


class EventKind(NamedTuple):
    """One API's format for streaming a model's answer."""

    #: One of a stream's first events has one of these shapes.
    starts: tuple[Shape, ...]
    #: After an event of one of these shapes, the stream may end.
    endings: tuple[Shape, ...]
    #: A pattern that is found in each ending, and in each failure that does not say "error". Every
    #: chunk is searched for it, which is quick only if it begins with plain text.
    hint: bytes
    #: An event's type alone tells whether it is an ending.
    ends_by_type: bool = False
    failures: tuple[EventFailure, ...] = ()


# https://github.com/openai/openai-python/blob/main/src/openai/types/chat/chat_completion_chunk.py
_CHAT = EventKind(
    # Snowflake Cortex has `choices.delta` too, but neither of these, and does not mark its end.
    starts=(
        {"object": "chat.completion.chunk"},
        {"choices.delta": dict, "choices.finish_reason": object},
        {"choices.text": str, "choices.finish_reason": object},  # legacy completions
        {"choices.text": str, "object": "text_completion"},
    ),
    endings=({"choices.finish_reason": SOMETHING},),
    # Until they have a reason, servers send null or an empty one.
    hint=rb'_reason"(?!:null)\s*:\s*(?:"[^"]|[^n"\s])',
    failures=(
        # https://github.com/groq/groq-python/blob/main/src/groq/types/chat/chat_completion_chunk.py
        EventFailure("x_groq.error", SOMETHING, 500),
        # https://api-docs.deepseek.com/api/create-chat-completion
        EventFailure("choices.finish_reason", "insufficient_system_resource", 503),
    ),
)

# https://github.com/openai/openai-python/tree/main/src/openai/types/responses
_RESPONSES = EventKind(
    starts=({"type": "response.created", "response": dict},),
    endings=(
        {"type": "response.completed"},
        {"type": "response.incomplete"},
        # In the background the answer goes on without its stream, which the caller can resume.
        {"response.background": True},
    ),
    hint=rb"response\.(?:completed|incomplete)",
    ends_by_type=True,
)

# https://github.com/anthropics/anthropic-sdk-python/blob/main/src/anthropic/_streaming.py
_MESSAGES = EventKind(
    # Other feeds have a `message_start` too, and end in their own way.
    starts=(
        {"type": "message_start", "message.type": "message"},
        {"type": "content_block_start", "content_block": dict},
    ),
    endings=({"type": "message_stop"},),
    hint=rb"message_stop",
    ends_by_type=True,
)

# https://github.com/googleapis/python-genai/blob/main/google/genai/types.py
_GEMINI = EventKind(
    starts=({"candidates.content": dict},),
    endings=({"candidates.finishReason": SOMETHING}, {"promptFeedback.blockReason": SOMETHING}),
    hint=rb'Reason"',
)

# https://github.com/cohere-ai/cohere-python/blob/main/src/cohere/v2/types/v2chat_stream_response.py
_COHERE = EventKind(
    starts=(
        {"type": "message-start", "delta": dict},
        {"type": "content-delta", "delta.message": dict},
        {"type": "message-end", "delta.finish_reason": str},
    ),
    endings=({"type": "message-end"},),
    hint=rb"message-end",
    ends_by_type=True,
    # https://github.com/cohere-ai/cohere-python/blob/main/src/cohere/types/chat_finish_reason.py
    failures=(EventFailure("delta.finish_reason", "TIMEOUT", 504),),
)

# https://github.com/ollama/ollama-python/blob/main/ollama/_types.py
_OLLAMA = EventKind(
    starts=(
        {"model": str, "done": False, "message": dict},
        {"model": str, "done": False, "response": str},
    ),
    endings=({"done": True},),
    hint=rb'done"\s*:\s*true',
)

# https://docs.aws.amazon.com/bedrock/latest/APIReference/API_runtime_ConverseStreamOutput.html
_CONVERSE = EventKind(
    starts=({"type": "messageStart"},),
    endings=({"type": "messageStop"},),
    hint=rb"messageStop",
    ends_by_type=True,
)

IN_SERVER_SENT_EVENTS = (_CHAT, _RESPONSES, _MESSAGES, _GEMINI, _COHERE)
IN_JSON_LINES = (_OLLAMA,)
IN_AWS_EVENTS = (_CONVERSE,)
