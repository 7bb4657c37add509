"""The attribute names, which are public, and their values for an error.

OpenTelemetry defines neither `error.code` nor `request_id`. Its `error.type` is meant to have few
values and already has the status, and its request ids have a name for each vendor, such as
`aws.request_id`. With one name, one query covers all vendors.
"""

from __future__ import annotations

from .._model import DecodedError, Scalar
from .._text import masked

CODE = "error.code"
REQUEST_ID = "request_id"
RETRYABLE = "error.retryable"
RETRY_AFTER_MS = "error.retry_after_ms"
CATEGORY = "errenvelope.category"
FAULT = "errenvelope.fault"
CAUSE = "errenvelope.cause"
VENDOR = "errenvelope.vendor"
DETAIL = "errenvelope.detail."
MESSAGE = "errenvelope.message"
UNDECODED = "errenvelope.undecoded"
IN_STREAM = "errenvelope.in_stream"
ABANDONED = "errenvelope.abandoned"
BATCH_FAILED = "errenvelope.batch.failed"
BATCH_SIZE = "errenvelope.batch.size"
RESEND_COUNT = "http.request.resend_count"
RETRY_DELAY_MS = "errenvelope.retry.delay_ms"
RETRY_STOP_REASON = "errenvelope.retry.stop_reason"
RETRY_OUTCOME = "errenvelope.retry.outcome"
RATE_LIMIT_NAME = "errenvelope.rate_limit.name"
LEFT_OUT = "errenvelope.left_out"
SERVER_ADDRESS = "server.address"


def of_error(decoded: DecodedError, capture_message: bool) -> dict[str, Scalar]:
    """Return the span attributes for a verdict, with the masked message if `capture_message`."""
    error = decoded.error
    attributes: dict[str, Scalar] = {}
    if error.code is not None:
        attributes[CODE] = error.code
    if error.request_id is not None:
        attributes[REQUEST_ID] = error.request_id
    attributes[RETRYABLE] = error.retryable
    if error.retry_after is not None:
        attributes[RETRY_AFTER_MS] = round(error.retry_after * 1000)
    attributes[CATEGORY] = error.category._value_
    attributes[FAULT] = error.fault
    if error.cause is not None:
        attributes[CAUSE] = error.cause
    if error.vendor is not None:
        attributes[VENDOR] = error.vendor
    for key, value in error.details.items():
        attributes[DETAIL + key] = value
    if decoded.batch is not None:
        counts = zip((BATCH_FAILED, BATCH_SIZE), decoded.batch, strict=True)
        attributes |= {key: count for key, count in counts if count is not None}
    if capture_message and error.message:
        attributes[MESSAGE] = masked(error.message)
    if decoded.undecoded is not None:
        attributes[UNDECODED] = decoded.undecoded
    return attributes
