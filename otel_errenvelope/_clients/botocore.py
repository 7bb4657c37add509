"""Observes botocore and aiobotocore through `_do_get_response`, which runs for each attempt.

No public event has both the attempt's request and its parsed response:
https://github.com/boto/botocore/blob/develop/botocore/endpoint.py
"""

from __future__ import annotations

import os
import re
import sys
from collections.abc import Mapping
from contextlib import suppress
from http.client import IncompleteRead
from importlib import import_module
from typing import Any, NamedTuple, Protocol

from urllib3 import HTTPResponse

from .._client_interface import Client, Listener
from .._model import (
    Body,
    ParsedError,
    ParsedResult,
    PlainRequest,
    Request,
    ResponseView,
    TransportFailure,
)
from .._observing.call import Call, observe
from .._observing.no_response import NO_RESPONSE
from .._observing.response_recorder import ReadTiming
from .._patching import Function, Patch
from .._telemetry import datadog
from . import client_named, client_of_exception, client_of_response, socket_errors, urllib3

# S3 Select does not say that its response is a stream.
_EVENT_STREAM = ("content-type", "application/vnd.amazon.eventstream")
# botocore 1.34 finds a failure inside a 200 of these operations only after our hook has run.
_MAY_FAIL_LATE = frozenset({"CompleteMultipartUpload", "CopyObject", "UploadPartCopy"})
_ERROR_DOCUMENT = rb"\s*(<\?xml[^>]*>\s*)?<Error[\s>]"
_NO_CREDENTIALS = {"aws_access_key_id": "none", "aws_secret_access_key": "none"}


class _Service(Protocol):
    service_name: str


class _Operation(Protocol):
    name: str
    service_model: _Service
    has_event_stream_output: bool
    has_streaming_output: bool


class _HttpResponse(Protocol):
    status_code: int
    headers: Mapping[str, str]
    #: The response of urllib3, aiohttp or whichever library sent the request.
    raw: object


class _BotoResult(NamedTuple):
    """One attempt's operation, its HTTP response, and what botocore parsed from that."""

    operation: _Operation
    response: _HttpResponse
    parsed: dict[str, Any]


class BotocoreClient(Client[_BotoResult]):
    # These calls use AWS's protocols at any host, such as a VPC endpoint or MinIO.
    default_profile = "aws"

    def hooks(self) -> list[Patch]:
        endpoint = sys.modules["botocore.endpoint"]
        return [Patch(endpoint, "Endpoint._do_get_response", self._wrap_get_response)]

    def view(self, result: _BotoResult) -> ResponseView:
        """Describe the response, with the error or the result that botocore has parsed."""
        operation, response, parsed = result
        # S3 can fail inside a 200, which botocore then counts as a 500.
        metadata = parsed.get("ResponseMetadata", {})
        status = metadata.get("HTTPStatusCode", response.status_code)
        # `HTTPHeaders` is preferred because it is a plain dict.
        headers = (metadata.get("HTTPHeaders") or response.headers).items()
        may_have_failed = status == 200 and operation.name in _MAY_FAIL_LATE
        if may_have_failed and re.match(_ERROR_DOCUMENT, _content_of(response)):
            status = 500
        if status < 300:
            if operation.has_event_stream_output:
                return ResponseView(status, [_EVENT_STREAM, *headers])
            name = f"{operation.service_model.service_name}:{operation.name}"
            return ResponseView(status, headers, Body(), ParsedResult(name, parsed))
        error = parsed.get("Error") or {}
        code = error.get("Code")
        # botocore raises for a redirect too, such as S3's `PermanentRedirect`. Where the vendor
        # gave no code, as in a 304, it puts the status in its place.
        if status < 400 and (not code or str(code).isdecimal()):
            return ResponseView(status, headers, Body())
        found = ParsedError(code, error.get("Message"))
        return ResponseView(status, headers, Body(_content_of(response)), found)

    def carriers(self, result: _BotoResult) -> tuple[object, ...]:
        return (result.response.raw,) if result.operation.has_event_stream_output else ()

    def listen(self, result: _BotoResult, listener: Listener) -> object:
        raw = result.response.raw
        lower = client_of_response(raw)
        return raw if lower is None else lower.listen(raw, listener)

    def failure(self, exception: BaseException) -> TransportFailure | None:
        """Classify the lower library's exception that botocore wraps, since it says more."""
        # https://github.com/boto/botocore/blob/develop/botocore/httpsession.py
        original = getattr(exception, "kwargs", {}).get("error") or exception
        lower = client_of_exception(original)
        if lower is None or isinstance(lower, BotocoreClient):
            return socket_errors.failure_of(original)
        return lower.failure(original)

    def url_in(self, exception: BaseException) -> str:
        return str(getattr(exception, "kwargs", {}).get("endpoint_url", ""))

    def probe(self, url: str) -> None:
        """Make one DynamoDB call to `url`, for `doctor`, and ignore the error that it gets."""
        client = self._probing_client(url)
        with suppress(client.exceptions.ClientError):
            client.list_tables()

    def _probing_client(self, url: str) -> Any:
        """Return a DynamoDB client for `url` that has none of the user's AWS credentials.

        This clears the `AWS_*` variables, which is safe because the process is `doctor`'s own.
        """
        for name in [name for name in os.environ if name.upper().startswith("AWS_")]:
            del os.environ[name]
        os.environ.update(
            AWS_CONFIG_FILE=os.devnull,
            AWS_SHARED_CREDENTIALS_FILE=os.devnull,
            AWS_EC2_METADATA_DISABLED="true",
        )
        session = import_module(f"{self.library.name}.session").get_session()
        return session.create_client("dynamodb", "us-east-1", endpoint_url=url, **_NO_CREDENTIALS)

    def _wrap_get_response(self, get_response: Function) -> Function:
        """Wrap `_do_get_response` to record the outcome of each attempt."""

        def hook(
            endpoint: object,
            request: Request,
            operation_model: _Operation,
            *args: object,
            **kwargs: object,
        ) -> object:
            with observe(self, request) as call:
                outcome = get_response(endpoint, request, operation_model, *args, **kwargs)
                self._report(call, operation_model, *outcome[:2])
            return outcome

        return hook

    def _report(
        self,
        call: Call[_BotoResult],
        operation: _Operation,
        returned: tuple[_HttpResponse, dict[str, Any]] | None,
        exception: Exception,
    ) -> None:
        """Record an attempt's response, or else the exception that botocore returned for it."""
        if returned is None:
            broken = urllib3.broken_by(exception)
            view = ResponseView(broken.status, broken.headers.items()) if broken else NO_RESPONSE
            call.failed(exception, view=view)
        elif _was_cut_short(response := returned[0]):
            view = ResponseView(response.status_code, response.headers.items())
            call.failed(IncompleteRead(b""), view=view)
        elif recorder := call.responded(result := _BotoResult(operation, *returned)):
            recorder.record(result, ReadTiming.IN_SPAN)
        elif operation.has_streaming_output and isinstance(raw := response.raw, HTTPResponse):
            # The application reads this body through urllib3, once botocore's span has ended.
            request = call.request  # The response must not keep its upload in memory.
            call.request = PlainRequest(request.method, str(request.url), request.headers)
            observe(client_named("urllib3"), call.request).stay_with(raw)


class AiobotocoreClient(BotocoreClient):
    def hooks(self) -> list[Patch]:
        endpoint = sys.modules["aiobotocore.endpoint"]
        return [Patch(endpoint, "AioEndpoint._do_get_response", self._wrap_get_response)]

    def probe(self, url: str) -> None:
        import asyncio

        async def call() -> None:
            async with self._probing_client(url) as client:
                with suppress(client.exceptions.ClientError):
                    await client.list_tables()

        asyncio.run(call())

    def _wrap_get_response(self, get_response: Function) -> Function:
        async def hook(
            endpoint: object,
            request: Request,
            operation_model: _Operation,
            *args: object,
            **kwargs: object,
        ) -> object:
            with _AiobotocoreCall(self, request) as call:
                outcome = await get_response(endpoint, request, operation_model, *args, **kwargs)
                self._report(call, operation_model, *outcome[:2])
            return outcome

        return hook


class _AiobotocoreCall(Call[_BotoResult]):
    """A call of aiobotocore. aiohttp may resend after a dropped connection without telling it."""

    def never_sees(self, view: ResponseView) -> bool:
        # Under ddtrace, a span for connecting may hide botocore's span from the aiohttp hook.
        return view is NO_RESPONSE and not datadog.OWNS_CONTEXT


def _was_cut_short(response: _HttpResponse) -> bool:
    """Return True if a 2xx body that botocore has read is shorter than its `Content-Length`.

    botocore does not check the length, and makes an empty result of broken JSON.
    """
    missing = getattr(response.raw, "length_remaining", None)
    is_read = getattr(response, "_content", None) is not None
    return is_read and isinstance(missing, int) and missing > 0 and response.status_code < 300


def _content_of(response: _HttpResponse) -> bytes:
    """Return the body that botocore has read. aiobotocore's public `content` is a coroutine.

    https://github.com/aio-libs/aiobotocore/blob/main/aiobotocore/awsrequest.py
    """
    return getattr(response, "_content", None) or b""
