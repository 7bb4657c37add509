"""Programs depend on all of this. Add to it; never change or remove."""

import inspect

import pytest

import otel_errenvelope
from otel_errenvelope import _config
from otel_errenvelope._telemetry import attributes
from tests.support.clients import HTTPX_KINDS, REQUESTS

SIGNATURES = {
    "instrument": "**settings",
    "uninstrument": "",
    "decode": "status, headers, body, *, url=None",
    "error_of": "response_or_exception, *, no_response=False",
    "with_retries": "client, policy=None",
    "skip_waits": "",
    "expecting": "*statuses_or_codes, cause=()",
    "VendorError": "*, status, vendor=None, code=None, request_id=None, retryable, "
    "retry_after=None, category, message=None, details=<factory>, attempt=1, "
    "cause=None, fault=None",
    "RetryPolicy": "max_attempts=4, base_delay=0.5, max_delay=20, max_wait=60, deadline=120, *, "
    "should_retry=None, is_safe=None, backoff=None, budget=None, store=None, on_retry=None, "
    "on_give_up=None, retry_sdk_calls=False, share_rate_limits=False, random=...",
    "RetryEvent": "*, method, url, attempt, error=None, exception=None, delay=None, "
    "stop_reason=None",
    "RetryBudget": "tokens=100, refill_per_second=0.5, *, clock=...",
    "RetryAdapter": "policy=None, **options",
    "RetryTransport": "transport=None, policy=None",
    "AsyncRetryTransport": "transport=None, policy=None",
}


def test_the_names():
    assert {*otel_errenvelope.__all__} == {*SIGNATURES, "Category", "ErrEnvelopeInstrumentor"}
    assert {name for name in dir(otel_errenvelope) if name[0] != "_"} <= {*otel_errenvelope.__all__}


@pytest.mark.parametrize("name", SIGNATURES)
def test_the_signatures(name):
    if (name.endswith("Adapter") and not REQUESTS) or ("Transport" in name and not HTTPX_KINDS):
        pytest.skip("its client library is not installed")
    bare = [
        each.replace(
            annotation=each.empty, default=... if inspect.isroutine(each.default) else each.default
        )
        for each in inspect.signature(getattr(otel_errenvelope, name)).parameters.values()
    ]
    assert str(inspect.Signature(bare)).replace("Ellipsis", "...") == f"({SIGNATURES[name]})"


def test_the_categories():
    assert " ".join(otel_errenvelope.Category) == (
        "invalid_request authentication permission billing quota rate_limit not_found conflict "
        "declined empty unavailable server"
    )


def test_the_attribute_keys():
    assert {value for name, value in vars(attributes).items() if name.isupper()} == {
        *("error.code", "request_id", "error.retryable", "error.retry_after_ms"),
        *("errenvelope.category", "errenvelope.vendor", "errenvelope.detail."),
        *("errenvelope.message", "errenvelope.undecoded", "http.request.resend_count"),
        *("errenvelope.retry.delay_ms", "errenvelope.retry.stop_reason"),
        *("errenvelope.retry.outcome", "server.address", "errenvelope.in_stream"),
        *("errenvelope.fault", "errenvelope.cause"),
        *("errenvelope.batch.failed", "errenvelope.batch.size"),
        *("errenvelope.rate_limit.name", "errenvelope.left_out", "errenvelope.abandoned"),
    }


def test_the_settings():
    defaults = {
        "HOSTS": (),
        "PROFILES": (),
        "MAX_BODY_BYTES": 65536,
        "CAPTURE_MESSAGE": False,
        "REQUEST_ID_ON_SUCCESS": False,
        "ERRORS_IN_SUCCESS": (),
        "RETRY": (),
        "RETRY_MAX_ATTEMPTS": 4,
        "RETRY_MAX_WAIT": 60,
        "RETRY_DEADLINE": 120,
        "RETRY_SHARE_RATE_LIMITS": False,
        "RETRY_STORE": None,
        "LOG_ERRORS": False,
    }
    assert {f"OTEL_PYTHON_ERRENVELOPE_{name}" for name in defaults} == {*_config.VARIABLES}
    assert {name.lower(): value for name, value in defaults.items()} == (
        _config.Settings._field_defaults
    )
