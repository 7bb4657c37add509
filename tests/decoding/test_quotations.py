"""Words and names that an error only quotes decide nothing. Datadog and Azure send such errors."""

import pytest

from tests.decoding.test_general_rules import decoded


@pytest.mark.parametrize("status", [400, 422])
@pytest.mark.parametrize(
    "message",
    [
        "Bad state NEW. Must be one of OPEN, CLOSED, DECLINED",
        "state must be one of: open, closed, declined",
        "Valid values are open, closed and declined.",
        "Allowed values for state: declined, open",
        "Valid values are:\n- open\n- declined",
        "state must be one of:\n  open\n  declined",
        "state must be open, declined, or closed. You sent new",
        "state can only be declined or open",
        "Bad state. States: open, declined, closed",
        "Bad state. Options: open, declined",
        "Expected OPEN or DECLINED",
        "state is not in [open, declined]",
        "Input should be 'open' or 'declined'",
        "No such metric. Choose from: Bytes/sec, Maximum Depth, Cache Hit",
        "Cannot read Foo, Valid metrics: Bytes/sec,Maximum Depth,Cache Hit",
        'attribute "scope" does not have the required format',
        'invalid argument "appKeyId" in "path"',
        "Unknown event `rate_limit_exceeded`",
        "Unknown event \u201cquota exceeded\u201d",
        "Can't parse 'insufficient credits, please try again later' as a date",
        "unknown column [duplicate]",
        'Cannot read {"state": "DECLINED"}',
    ],
)
def test_quoted_words_leave_the_verdict_to_the_status(status, message):
    error = decoded(status, {"message": message})
    assert (error.category, error.retryable, error.fault) == ("invalid_request", False, "caller")


@pytest.mark.parametrize(
    ("status", "message", "category"),
    [
        (400, "The card 'visa-1' was declined. Use one of: a, b", "declined"),
        (400, "Use one of: a, b. Your credit balance is too low.", "billing"),
        (400, "The API key 'abc' has expired", "authentication"),
        (400, "We can't go on: the user's card was declined, and it's final", "declined"),
        (400, "Use one of:\na\nb\nYour credit balance is too low.", "billing"),
        (400, "Payment failed: declined, 05", "declined"),
        (400, "Refused: missing, invalid or expired API key", "authentication"),
        (400, "One of your API keys has expired", "authentication"),
        (400, "CARD DECLINED, CALL ISSUER", "declined"),  # Card processors write in capitals.
        (400, "DECLINED, CALL ISSUER", "declined"),
        (400, "Service not available: too many requests", "rate_limit"),
        (400, 'Upstream: {"error":{"code":"4","message":"Rate limit is exceeded."}}', "rate_limit"),
        (400, "Error code: 400 - {'error': {'message': 'Out of credits'}}", "billing"),
        (403, "Quota exceeded for limit 'Queries per minute'", "rate_limit"),
        (429, "You have met the limit 'requests per day'", "quota"),
        (429, "Model 'overloaded' takes no more", "rate_limit"),
    ],
)
def test_what_the_message_states_still_counts(status, message, category):
    assert decoded(status, {"message": message}).category == category


@pytest.mark.parametrize(
    ("body", "code"),
    [
        ({"errors": [{"title": "No field", "meta": {"id": "step_one", "message": "No"}}]}, None),
        ({"errors": [{"name": "email", "message": "is required"}]}, None),
        ({"name": "my_queue", "message": "The queue 'my_queue' is too small"}, None),
        ({"id": "unauthorized", "message": "Unable to tell who you are"}, "unauthorized"),
        ({"errors": [{"id": "no_stock", "message": "Sold out"}]}, "no_stock"),
    ],
)
def test_the_name_of_the_callers_object_is_no_code(body, code):
    assert decoded(400, body).code == code


@pytest.mark.parametrize(
    ("challenge", "code"),
    [
        ('Bearer error="The access token expired"', None),
        ('Bearer error="Sorry, it expired"', None),
        ("Bearer error=Token is missing", None),
        ('Bearer error=invalid_token, error_description="It expired"', "invalid_token"),
        ("Bearer error=invalid_token realm=api", "invalid_token"),
        ("Bearer error=invalid_token", "invalid_token"),
    ],
)
def test_a_sentence_in_a_challenge_is_no_code(challenge, code):
    assert decoded(401, headers={"WWW-Authenticate": challenge}).code == code
