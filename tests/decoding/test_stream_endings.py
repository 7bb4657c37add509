"""Whether a model's answer came whole, judged from the bytes of its stream."""

import gzip
import zlib

import pytest

from otel_errenvelope._decoding.streams import reader_for
from tests.support.streams import (
    ANSWERS,
    AWS,
    DONE,
    NDJSON,
    SSE,
    aws_event,
    chat,
    cohere_end,
    gemini,
    line,
    ollama,
    sse,
    typed,
)

from .test_stream_readers import COMPRESSORS, LIMIT, decoded, pieces, spellings, splits

HUGE = "x" * 2 * LIMIT
BEGUN = {name: begun for name, (_, begun, _) in ANSWERS.items()}
USAGE = sse({"object": "chat.completion.chunk", "choices": [], "usage": {"total_tokens": 3}})
FILTERED = sse({"id": "", "object": "", "choices": [], "prompt_filter_results": [{}]})
INVOKED = aws_event("chunk", {"bytes": "e30="})


def outcome(content_type, chunks, encoding=""):
    reader = reader_for(content_type, encoding, LIMIT)
    if event := next(filter(None, map(reader.feed, chunks)), None) or reader.close():
        error = decoded(event)
        return error.code, error.category, error.retryable
    return "truncated" if reader.answer.is_unfinished else None


def outcomes(content_type, data):
    """However the bytes are spelled and split."""
    every = spellings(content_type, data)
    if content_type != AWS:
        every += [data.replace(b'": ', b'":'), data.replace(b'": ', b'" :  ')]
        every += [data.replace(b"data: ", b"data:").replace(b"event: ", b"event:")]
    return {outcome(content_type, chunks) for one in every for chunks in splits(one)}


WHOLE = {
    **{name: (kind, begun + ending) for name, (kind, begun, ending) in ANSWERS.items()},
    "[DONE] and no reason": (SSE, chat() + DONE),
    "usage after the reason": (SSE, chat() + chat("length") + USAGE * 50),
    "a filter's chunk first": (SSE, FILTERED + chat() + chat("content_filter") + FILTERED),
    "several choices": (SSE, chat() + chat(index=1) + chat("stop") + chat("length", index=1)),
    "a last chunk that is cut after its reason": (SSE, chat() + chat("stop", usage={})[:-8]),
    "a huge last chunk": (SSE, chat() + chat("stop", text=HUGE)),
    "no error from Groq": (SSE, chat("stop", x_groq={"id": "req_1", "error": None})),
    "incomplete": (SSE, BEGUN["responses"] + typed("response.incomplete", response={})),
    "huge completed": (SSE, BEGUN["responses"] + typed("response.completed", response=HUGE)),
    "huge completed, type last": (
        SSE,
        BEGUN["responses"] + sse({"response": HUGE, "type": "response.completed"}),
    ),
    "background": (SSE, typed("response.created", response={"background": True})),
    "resumed": (SSE, typed("response.output_text.delta", delta="a")),
    "an ending in name only": (SSE, BEGUN["anthropic"] + sse({}, "message_stop")),
    "a blocked prompt": (SSE, sse({"promptFeedback": {"blockReason": "SAFETY"}})),
    "blocked later": (SSE, gemini() + sse({"promptFeedback": {"blockReason": "OTHER"}})),
    "an image": (SSE, gemini({"inlineData": {"data": HUGE}}, finishReason="STOP")),
    "a huge last line": (NDJSON, ollama() + ollama(done=True, content=HUGE)),
    "a pull": (NDJSON, line({"status": "pulling", "completed": 1, "total": 2})),
    "a job": (NDJSON, line({"model": "m", "done": False, "progress": 0.5})),
    "an export of chunks": (NDJSON, line({"choices": [{"delta": {}}]})),
    "assistants": (SSE, sse({"delta": {"content": []}}, "thread.message.delta")),
    "audio": (SSE, sse({"type": "transcript.text.delta", "delta": "a"})),
    "images": (SSE, typed("image_generation.partial_image", b64_json=HUGE)),
    "mcp": (SSE, sse({"jsonrpc": "2.0", "result": {"choices": [{"delta": {}}]}}, "message")),
    "a poll": (SSE, sse({"choices": [{"text": "Yes"}], "candidates": [{"name": "A"}]})),
    "an agent": (SSE, typed("message_start", message={"role": "user"}) + typed("message_end")),
    "a chunk late in a feed": (SSE, sse({"tick": 1}) * 4 + chat()),
    "Snowflake Cortex": (SSE, sse({"model": "m", "choices": [{"delta": {"content": "a"}}]}) * 9),
    "a copy of completions": (SSE, sse({"model": "m", "choices": [{"text": "a"}]})),
    "only comments": (SSE, b": keep-alive\n\n"),
    "invoke": (AWS, INVOKED * 6),
    "corrupt": (AWS, BEGUN["converse"] + b"\0" * 40),
}

TRUNCATED = {
    **{name: (kind, begun) for name, (kind, begun, _) in ANSWERS.items()},
    **{f"{name}, in an event": (kind, begun[:-9]) for name, (kind, begun, _) in ANSWERS.items()},
    "after comments": (SSE, b": PROCESSING\n\n" * 20 + chat()),
    "after a filter's chunk": (SSE, FILTERED + chat()),
    "a reason still to come": (SSE, sse({"choices": [{"delta": {}, "finish_reason": None}]})),
    "empty reasons": (SSE, chat("") * 2),
    "usage and no reason": (SSE, chat() + USAGE),
    "after a huge typed event": (SSE, typed("response.created", response={"instructions": HUGE})),
    "a tool's arguments": (NDJSON, ollama(tool_calls=[{"arguments": {"done": True}}])),
    "a function's arguments": (SSE, gemini({"functionCall": {"args": {"finishReason": "a"}}})),
    "any message of AWS that is cut": (AWS, INVOKED + INVOKED[:-1]),
}

FAILED = {
    "groq": (chat(x_groq={"error": "over_capacity"}), ("over_capacity", "unavailable", True)),
    "groq, any code": (chat("stop", x_groq={"error": "odd_one"}), ("odd_one", "server", True)),
    "groq, prose": (chat(x_groq={"error": "It was stopped early."}), (None, "server", True)),
    "deepseek": (
        chat() + chat("insufficient_system_resource") + DONE,
        ("insufficient_system_resource", "unavailable", True),
    ),
    "cohere": (BEGUN["cohere"] + cohere_end("TIMEOUT"), ("TIMEOUT", "unavailable", True)),
}


@pytest.mark.parametrize("name", WHOLE)
def test_no_failure(name):
    assert outcomes(*WHOLE[name]) == {None}


@pytest.mark.parametrize("name", TRUNCATED)
def test_an_answer_without_its_ending(name):
    assert outcomes(*TRUNCATED[name]) == {"truncated"}


@pytest.mark.parametrize("name", FAILED)
def test_a_model_that_gives_up(name):
    data, expected = FAILED[name]
    assert outcomes(SSE, data) == {expected}


@pytest.mark.parametrize("kind", ANSWERS)
@pytest.mark.parametrize("name", COMPRESSORS)
def test_a_compressed_answer(name, kind):
    (encoding, compress), (content_type, begun, ending) = COMPRESSORS[name], ANSWERS[kind]
    for data, expected in ((begun * 200, "truncated"), (begun * 200 + ending, None)):
        for size in (3, 10**6):
            assert outcome(content_type, pieces(compress(data), size), encoding) == expected


def test_a_stream_that_we_cannot_decompress_to_its_end_is_no_failure():
    assert outcome(SSE, [gzip.compress(chat()), b"\xff" * 20], "gzip") is None


def test_a_compressed_stream_that_just_stops():
    compressor = zlib.compressobj(wbits=31)
    data = compressor.compress(chat()) + compressor.flush(zlib.Z_SYNC_FLUSH)
    assert outcome(SSE, [data], "gzip") == "truncated"
