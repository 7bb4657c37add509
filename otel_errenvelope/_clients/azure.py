"""Passes azure-core's HTTP spans to the hooks of the client library that sends the request.

azure-core makes its own HTTP spans, suppresses the stock ones, and makes neither current.
https://github.com/Azure/azure-sdk-for-python/blob/main/sdk/core/azure-core/azure/core/pipeline/policies/_distributed_tracing.py
"""

from __future__ import annotations

import sys
from collections.abc import Mapping
from typing import Protocol

from opentelemetry.trace import Span

from .._guard import Guard
from .._patching import Function, Patch, restore
from .._telemetry.stock import sdk_span

# The pipeline keeps a mapping for each request, in which its tracing policy leaves the span.
_SPAN_KEY = "TRACING_CONTEXT"
_TOKEN = "_errenvelope_token"


class _PipelineRequest(Protocol):
    context: Mapping[str, object]


def hooks() -> list[Patch]:
    """Return the patches that keep azure-core's span in `sdk_span` while its request is sent."""
    policies = sys.modules["azure.core.pipeline.policies"]
    return [
        Patch(policies, "DistributedTracingPolicy.on_request", _wrap_on_request),
        Patch(policies, "DistributedTracingPolicy.end_span", _wrap_end_span),
    ]


def _wrap_on_request(on_request: Function) -> Function:
    """Wrap the tracing policy's `on_request` to put the span that it starts in `sdk_span`."""

    def hook(policy: object, request: _PipelineRequest, *args: object, **kwargs: object) -> object:
        result = on_request(policy, request, *args, **kwargs)
        with Guard("finding the span of a call"):
            span = request.context.get(_SPAN_KEY)
            span = getattr(span, "span_instance", span)  # The tracing plugin wraps it.
            if isinstance(span, Span):
                # Not in `request.context`, which is copied and pickled into continuation tokens.
                setattr(request, _TOKEN, sdk_span.set(span))
        return result

    return hook


def _wrap_end_span(end_span: Function) -> Function:
    """Wrap the tracing policy's `end_span` to reset `sdk_span` first."""

    def hook(policy: object, request: object, *args: object, **kwargs: object) -> object:
        if (token := getattr(request, "__dict__", {}).pop(_TOKEN, None)) is not None:
            restore(sdk_span, token)
        return end_span(policy, request, *args, **kwargs)

    return hook
