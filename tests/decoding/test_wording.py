"""The category follows the body where the body plainly says more than the status."""

import json

import pytest

from otel_errenvelope import decode
from otel_errenvelope._decoding.judging import wording

PASSING = ("rate_limit", "unavailable", "server")


def decoded(status, code, message, headers=None):
    return decode(status, headers, json.dumps({"error": {"code": code, "message": message}}))


def each(table):
    """Rows of `status | code | message`, under the category that they must get."""
    rows = [
        (category, int(status), code or None, message)
        for category, lines in table.items()
        for line in lines.strip().splitlines()
        for status, code, message in [map(str.strip, line.split("|"))]
    ]
    ids = [f"{status} {code or message}"[:50] for _, status, code, message in rows]
    return pytest.mark.parametrize(("category", "status", "code", "message"), rows, ids=ids)


@pytest.mark.parametrize("name", wording.WORDINGS)
def test_each_wording_is_found_in_its_example(name):
    said = wording.WORDINGS[name]
    assert said in wording.in_message(said.example)


@each(
    {
        "billing": """
            400 | invalid_request_error | Your credit balance is too low.
            400 | billing_hard_limit_reached |
            400 | Arrearage |
            400 | InvalidSubscription |
            401 | | The user is over budget.
            403 | | This team doesn't have any credits yet.
            403 | AccountOverdueError |
            403 | PERMISSION_DENIED | This method requires billing to be enabled.
            403 | | 用户额度不足
            402 | | You have exceeded your monthly included credits.
            412 | | Suspended on reaching the monthly spending limit.
            429 | budget_exceeded |
            429 | insufficient_quota |
            429 | throttling_error | You exceeded your quota; check your plan and billing details.
            429 | RESOURCE_EXHAUSTED | Your prepayment credits are depleted.
            429 | | Your plan has expired.
            429 | | Daily budget exceeded.
            429 | | The cost of 12.1 is above the max budget.
            403 | | A valid credit card is required.
            500 | api_error | insufficient balance
        """,
        "declined": """
            400 | GENERIC_DECLINE |
            400 | | The card has expired.
            402 | insufficient_funds |
            422 | INSTRUMENT_DECLINED |
            422 | | The payment was refused by the issuer.
        """,
        "authentication": """
            400 | INVALID_ARGUMENT | API key expired. Please renew it.
            400 | 190 | Error validating access token: Session has expired on Monday.
            400 | expired_key |
            400 | invalid_client |
            400 | -1022 | Signature for this request is not valid.
            401 | | Invalid API key, IP, or permissions for this action.
            401 | | Invalid API key. Update your billing details.
            401 | | Access denied
            400 | | The API key that you sent in the header has expired.
            401 | PermissionDenied | Access denied due to an invalid subscription key.
            403 | | Could not validate credentials
            403 | invalid_grant |
            403 | | Not authenticated
            403 | | Missing Authentication Token
            403 | PERMISSION_DENIED | Your API key was reported as leaked.
        """,
        "permission": """
            400 | | Invalid access token: it does not contain the scope user:read.
            400 | | Requires ads_management permission.
            400 | organization_restricted |
            401 | missing_permissions | The API key is missing the permission voices_read.
            401 | | You have insufficient permissions. Missing scopes: model.request.
            403 | | The API key does not have the required permissions.
            403 | | Request had insufficient authentication scopes.
            403 | | Resource not accessible by personal access token
            403 | | CSRF token missing or incorrect.
            403 | | Two-factor authentication is required in this organization.
            429 | | Your account has been blocked after several failed logins.
            429 | | Your plan does not include this model.
        """,
        "quota": """
            400 | STORAGE_LIMIT_EXCEEDED |
            401 | | Maximum credits exceeded
            403 | | Key limit exceeded (total limit).
            403 | | The free tier of this model has been exhausted.
            403 | | You've reached the max indexes allowed in this project.
            429 | usage_limit_reached |
            429 | token_quota_exceeded | Tokens per day limit exceeded.
            429 | | Rate limit exceeded: free-models-per-day. Add 10 credits to unlock more.
            429 | | Your account has run out of searches.
        """,
        "rate_limit": """
            400 | | There have been too many calls to this account.
            429 | token_quota_exceeded | Tokens per minute limit exceeded.
            429 | RESOURCE_EXHAUSTED | You exceeded your quota; check your plan and billing details.
            429 | | You have run out of API credits for the current minute.
            429 | | Rate limit reached. You can raise it by adding a payment method.
            429 | | You are rate limited. Buy credits to raise the limit.
            429 | | High demand for this model, so it is limited to 8 requests per minute.
            429 | | Quota exceeded; try again in a few seconds.
            429 | | Your account is temporarily blocked.
            429 | | The complexity budget is exhausted.
        """,
        "unavailable": """
            400 | INSTITUTION_NOT_RESPONDING |
            429 | engine_overloaded_error |
            429 | too_many_requests_error | We're experiencing high traffic right now!
            429 | RESOURCE_EXHAUSTED | No capacity available for this model.
            429 | | 系统繁忙
            498 | capacity_exceeded |
            500 | | Too many connections.
        """,
        "conflict": """
            400 | DUPLICATES_DETECTED |
            400 | OptimisticLockException |
            409 | ScopeLocked |
            409 | | The object has been modified; use the latest version. Please try again.
            409 | | Check the parameters and try again.
            409 | | The order is in progress, and cannot be cancelled.
            422 | | That name is already taken.
        """,
        "not_found": """
            400 | ResourceNotFoundException |
            409 | path/not_found |
            404 | | No API key is named so, or its quota is exceeded.
        """,
        "invalid_request": """
            500 | invalid_request_error |
            500 | | This model's maximum context length is 8192 tokens.
            500 | server_error | The input (549 tokens) is too large to process.
        """,
    }
)
def test_the_body_outweighs_the_status(category, status, code, message):
    error = decoded(status, code, message)
    assert (error.category, error.retryable) == (category, category in PASSING)


@each(
    {
        "invalid_request": """
            400 | | Invalid page token
            400 | | Unexpected token } in JSON at position 5
            400 | | max_tokens is invalid
            400 | | The registration token is not valid.
            400 | | Invalid signature in a thinking block
            400 | | Invalid key in the metadata object
            400 | | No credit card is on file under that id.
            400 | | The thinking budget was exceeded.
            400 | | The spending limit must be positive.
            400 | | Duplicate parameter: name
            400 | | Input token limit exceeded
            400 | | The invitation was declined.
            400 | | See https://example.com/docs/insufficient-credits
            400 | | Insufficient detail. Credit the author.
            400 | invalid_request | Missing required parameter: scope
            400 | TooManyQueryStringParameters |
            400 | | Missing required field: permissions
            400 | | Invalid project key
            400 | | Too many requests in the batch
            400 | | It was rejected. Try again in a different way.
            400 | | Extra inputs are not permitted
            422 | extra_forbidden |
            422 | | api_key is required
        """,
        "server": """
            500 | | password authentication failed for user "app"
            500 | | syntax error at or near "limit 0"
            500 | FileNotFoundException |
        """,
        "unavailable": "503 | model_not_found | No channel is available.",
    }
)
def test_words_that_mean_something_else(category, status, code, message):
    error = decoded(status, code, message)
    assert (error.category, error.retryable) == (category, category in PASSING)


@pytest.mark.parametrize(
    ("status", "code", "message"),
    [
        (400, "UNABLE_TO_LOCK_ROW", ""),
        (409, "AlreadyExists", "It already exists, and is being deleted."),
        (409, None, "Another operation is in progress."),
        (409, "RetryableConflictException", ""),
        (449, None, ""),
    ],
)
def test_a_conflict_that_passes(status, code, message):
    error = decoded(status, code, message)
    assert (error.category, error.retryable) == ("conflict", True)


def test_talk_of_money_outweighs_a_stated_wait():
    error = decoded(429, "rate_limit_error", "Insufficient balance.", {"Retry-After": "5"})
    assert (error.category, error.retryable, error.retry_after) == ("billing", False, 5)


def test_a_full_disk_needs_someone_to_act():
    error = decoded(429, None, "Blocked: disk usage exceeded the flood-stage watermark.")
    assert (error.category, error.retryable) == ("unavailable", False)


@pytest.mark.parametrize(
    ("error", "category"),
    [
        ({"code": "1113", "type": "insufficient_quota"}, "billing"),
        ({"message": "The provider failed", "metadata": {"raw": "Out of credits"}}, "billing"),
        ({"code": "x", "name": "out-of-credits.example"}, "rate_limit"),
    ],
)
def test_words_beside_the_code_and_the_message(error, category):
    assert decode(429, {}, json.dumps({"error": error})).category == category
