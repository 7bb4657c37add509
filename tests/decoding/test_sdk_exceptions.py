"""The shapes of SDKs' exceptions, and odd ones. tests/sdks tries those of the real SDKs."""

import io
import json
from email.message import Message
from types import SimpleNamespace as Object
from unittest.mock import Mock

import pytest
from hypothesis import given
from hypothesis import strategies as st

from otel_errenvelope import VendorError, error_of

DOCUMENT = {"error": {"code": "slow_down", "message": "Not so fast."}}
TEXT = json.dumps(DOCUMENT)
HEADERS = {"X-Request-Id": "req_1", "Retry-After": "2"}
MESSAGE = Message()
for name, value in HEADERS.items():
    MESSAGE[name] = value


def raised(*arguments, module=__name__, context=None, **attributes):
    exception = type("SdkError", (Exception,), {"__module__": module})(*arguments)
    vars(exception).update(attributes)
    exception.__context__ = context
    return exception


class HeadersWithStatus(dict):
    status = 429


PARSED = {
    "Error": {"Code": "slow_down", "Message": "Not so fast."},
    "ResponseMetadata": {"HTTPStatusCode": 429, "HTTPHeaders": HEADERS},
}
SHAPES = {
    "prefixed": raised(http_status=429, http_body=TEXT, headers=HEADERS),
    "bytes": raised(status_code=429, body=TEXT.encode(), headers=MESSAGE),
    "websockets": raised(
        response=Object(status_code=429, headers=HEADERS, body=bytearray(TEXT.encode()))
    ),
    "memoryview": raised(status_code=429, body=memoryview(TEXT.encode()), headers=HEADERS),
    "websocket-client": raised(status_code=429, resp_body=TEXT.encode(), resp_headers=HEADERS),
    "parsed": raised(status=429, data=DOCUMENT, headers=list(HEADERS.items())),
    "fields": raised(status=429, uri="/a", code="slow_down", msg="Not so fast.", headers=HEADERS),
    "meta": raised(meta=Object(status=429, headers=HEADERS), body=DOCUMENT),
    "own response": raised(response=Object(status_code=429, headers=HEADERS, data=DOCUMENT)),
    "argument": raised("No page", Object(status_code=429, headers=HEADERS, content=TEXT)),
    "details": raised(code=429, details=DOCUMENT, headers=HEADERS),
    "headers as response": raised(resp=HeadersWithStatus(HEADERS), content=TEXT.encode()),
    "dictionary": raised(response=PARSED),
    "waiter": raised(last_response=PARSED),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_a_status_headers_and_a_body_are_found(shape):
    error = error_of(SHAPES[shape])
    assert (error.status, error.code, error.message) == (429, "slow_down", "Not so fast.")
    assert (error.request_id, error.retry_after, error.retryable) == ("req_1", 2, True)
    wrapper = RuntimeError("The job failed")
    wrapper.__cause__ = SHAPES[shape]
    assert error_of(wrapper) == error


@pytest.mark.parametrize(
    "exception",
    [
        raised(request=Object(url="https://a.example/"), body=DOCUMENT["error"]),
        raised(response=Object(status_code=200), body={"type": "error", **DOCUMENT}),
        raised(response=Object(status_code=200, data={"ok": False, "error": "slow_down"})),
        raised(response={"Error": PARSED["Error"]}),
        raised(response={"ok": False, "error": "slow_down"}),
    ],
)
def test_a_failure_inside_a_success(exception):
    error = error_of(exception)
    assert (error.status, error.code) == (200, "slow_down")


NO_ANSWERS = {
    "plain": ValueError("429"),
    "errno": OSError(404, "No"),
    "exit code": SystemExit(404),
    "no connection": raised(http_status=None, http_body=None, headers={}),
    "status zero": raised(status=0, reason="SSLError", body=None),
    "timeout with a status": raised(status_code=408, request=Object(url="https://a/"), body=None),
    "web framework": raised(status_code=401, detail="Log in", headers={"WWW-Authenticate": "x"}),
    "schema mismatch": raised(response=Object(status_code=200), body={"id": 1, "error": None}),
    "not json": raised(http_status=200, http_body="Hello"),
    "not modified": raised(response={**PARSED, "ResponseMetadata": {"HTTPStatusCode": 304}}),
    "an earlier failure": raised("No route", context=raised("Limited", status=429, body=TEXT)),
}


@pytest.mark.parametrize("name", NO_ANSWERS)
def test_without_a_failed_response_there_is_no_error(name):
    assert error_of(NO_ANSWERS[name]) is None


def test_the_url_picks_the_profile_or_else_the_sdk_does():
    def vendor(**more):
        return error_of(raised(status=400, body=TEXT, **more)).vendor

    assert vendor(url="https://api.stripe.com/v1/charges") == "stripe"
    assert vendor(module="stripe._error") == "stripe"
    assert vendor(module="stripe._error", url="https://a.example/") is None
    assert vendor(module="stripes") is None


def test_a_retold_exception_yields_to_its_original():
    original = raised("Not so fast.", status=429, body=TEXT, headers=HEADERS)
    made_up = Object(status_code=500, extensions={}, url="https://api.stripe.com/")
    retold = raised("Proxy: Not so fast.", status_code=500, response=made_up, context=original)
    assert error_of(retold) == error_of(original)
    assert error_of(raised("Upload failed: Not so fast.", context=original)) == error_of(original)
    original.message = b"Busy"
    assert error_of(raised("Failed: b'Busy'", context=original)) == error_of(original)
    retold.__context__ = OSError("Proxy")
    assert error_of(retold) is None


def test_a_second_failure_in_the_same_words_is_its_own():
    first = raised("Not so fast.", status=429, body=TEXT, headers=HEADERS)
    assert error_of(raised("Not so fast.", status=503, body=TEXT, context=first)).status == 503


def test_no_body_is_read():
    reads = []

    class Lazy:
        status_code = 503
        content = text = data = property(lambda self: reads.append("property"))

        def body(self):
            reads.append("method")

    file = io.BytesIO(TEXT.encode())
    assert error_of(raised(response=Lazy(), body=file)).status == 503
    assert (reads, file.tell()) == ([], 0)


def test_an_echoed_credential_is_dropped():
    request = Object(url="https://a.example/", headers={"Authorization": "Bearer secret_123"})
    assert error_of(raised(status=401, request=request, body={"code": "secret_123"})).code is None


def test_a_property_that_raises_is_passed_over():
    class Odd(Exception):
        status, body = 429, TEXT
        response = headers = request = url = property(lambda self: 1 / 0)

    assert error_of(Odd()).code == "slow_down"


NAMES = ["response", "meta", "request", "status", "code", "headers", "body", "url", "Error"]
VALUES = st.recursive(
    st.sampled_from([None, True, 200, 429, 1.5, "", TEXT, b"\xff", "https://[", PARSED, {1: 2}]),
    lambda inner: (
        st.lists(inner, max_size=2)
        | st.dictionaries(st.sampled_from([*NAMES, "ResponseMetadata", "HTTPStatusCode"]), inner)
        | st.dictionaries(st.sampled_from(NAMES), inner).map(lambda fields: Object(**fields))
    ),
    max_leaves=6,
)


@given(st.dictionaries(st.sampled_from(NAMES), VALUES))
def test_no_exception_is_too_odd(attributes):
    error = error_of(raised(**attributes))
    assert error is None or (isinstance(error, VendorError) and 200 <= error.status < 600)


@pytest.mark.parametrize("is_mock", [False, True])
def test_an_exception_that_was_built_by_hand_is_read_from_its_body(is_mock):
    openai, httpx = pytest.importorskip("openai"), pytest.importorskip("httpx")
    request = httpx.Request("POST", "https://api.openai.com/v1/responses")
    response = httpx.Response(429, request=request)
    if is_mock:
        response = Mock(status_code=429, headers={}, request=request, history=[], next_request=None)
    body = {"code": "insufficient_quota"}
    error = error_of(openai.RateLimitError("No", response=response, body=body))
    assert (error.status, error.code, error.retryable) == (429, "insufficient_quota", False)


def test_a_mock_that_passes_for_a_response():
    """An application's tests often build `RateLimitError` around `Mock(spec=httpx.Response)`."""
    httpx = pytest.importorskip("httpx")
    response = Mock(spec=httpx.Response, status_code=429, headers={"retry-after": "3"})
    error = error_of(httpx.HTTPStatusError("Slow down", request=Mock(), response=response))
    assert (error.status, error.category, error.retry_after) == (429, "rate_limit", 3)
