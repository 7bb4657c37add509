import pytest

from otel_errenvelope import ErrEnvelopeInstrumentor, decode
from tests.support.server import Reply, failure
from tests.support.telemetry import ours

PREFIX = "OTEL_PYTHON_ERRENVELOPE_"


@pytest.mark.parametrize(
    ("name", "value", "complaint"),
    [
        ("hosts", "gateway.test", "names no vendor"),
        ("hosts", "gateway.test=strip", "did you mean 'stripe'"),
        ("hosts", "https://gateway.test=stripe", "without a scheme"),
        ("profiles", "no/such/folder", "there is no file or folder"),
        ("max_body_bytes", "64k", "expected a whole number"),
        ("max_body_bytes", -1, "0 or more"),
        ("capture_message", "maybe", "expected true or false"),
        ("errors_in_success", "https://a.test", "without a scheme"),
        ("retry", "opena", "did you mean 'openai'"),
        ("retry", "https://a.test", "without a scheme"),
        ("retry_max_attempts", 0, "1 or more"),
        ("retry_max_wait", "nan", "a number of seconds"),
        ("retry_deadline", "2m", "a number of seconds"),
        ("max_body_byte", 1, "did you mean"),
    ],
)
def test_a_bad_keyword_raises_and_a_bad_variable_warns(
    telemetry, monkeypatch, logged, name, value, complaint
):
    with pytest.raises((TypeError, ValueError), match=f"{name}.*{complaint}"):
        telemetry.instrument(**{name: value})
    assert not ErrEnvelopeInstrumentor().is_instrumented_by_opentelemetry

    monkeypatch.setenv(PREFIX + name.upper(), str(value))
    telemetry.instrument()
    [message] = logged()
    assert PREFIX + name.upper() in message
    assert complaint in message
    assert decode(400, {}, b'{"code": "works"}').code == "works"


def test_one_bad_item_does_not_cost_the_others(telemetry, monkeypatch, logged):
    monkeypatch.setenv(f"{PREFIX}HOSTS", "me:secret@a.test=ray9, b.test=Ultra,")
    telemetry.instrument()
    assert decode(400, {}, b"", url="http://b.test").vendor == "ultra"
    [message] = logged()
    assert "secret" not in message


def test_the_keyword_wins_and_the_variable_serves_without_instrumentation(telemetry, monkeypatch):
    monkeypatch.setenv(f"{PREFIX}HOSTS", "a.test=ray9")
    assert decode(400, {}, b"", url="http://a.test").vendor == "ray9"
    telemetry.instrument(hosts=["a.test=ultra"])
    assert decode(400, {}, b"", url="http://a.test").vendor == "ultra"


async def test_request_id_on_success(http, server, telemetry, monkeypatch):
    monkeypatch.setenv(f"{PREFIX}REQUEST_ID_ON_SUCCESS", "True")
    telemetry.instrument()
    server.script(failure(200))
    await http.get(server.url)
    assert ours(telemetry.span()) == {"request_id": "req_1"}


@pytest.mark.parametrize(
    ("message", "recorded"),
    [
        ("Bad key sk-proj-abc123 given", "Bad key *** given"),
        ("Bearer hunter2 is unknown; token=abc", "Bearer *** is unknown; token=***"),
        ("Key a1B2c3D4e5F6g7H8i9.", "Key ***"),
        ("a\x1b[2J\nb", "a\\x1b[2J\\nb"),
        ("word " * 100, ("word " * 100)[:256]),
    ],
)
async def test_capture_message(http, server, telemetry, message, recorded):
    telemetry.instrument(capture_message=True)
    server.script(Reply(400, {"message": message}))
    await http.get(server.url)
    assert ours(telemetry.span())["errenvelope.message"] == recorded
