"""Failed items inside the 2xx of a batch."""

import gzip
import json
import tracemalloc
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st
from opentelemetry.trace import StatusCode

from otel_errenvelope import RetryPolicy, decode, error_of, expecting, uninstrument, with_retries
from tests.support.callers import only
from tests.support.clients import resolved
from tests.support.server import DROP, Raw, Reply, as_bytes, chunk, head
from tests.support.telemetry import ours

pytestmark = pytest.mark.usefixtures("patience")

REJECTED = "es_rejected_execution_exception"
JSON = {"Content-Type": "application/json"}


def bulk(size, failed):
    """`failed` maps positions to a status and a code."""
    items = [{"_index": "products", "_id": f"é{n:020}", "status": 201} for n in range(size)]
    for n, (status, code) in failed.items():
        items[n] |= {"status": status, "error": {"type": code, "reason": "It is [full]."}}
    return {"took": 30, "errors": bool(failed), "items": [{"index": item} for item in items]}


def summary(span):
    names = ("batch.failed", "batch.size", "category")
    found = [span.attributes.get(f"errenvelope.{name}") for name in names]
    return (*found, span.attributes.get("error.code"), span.status.status_code is StatusCode.ERROR)


@pytest.mark.parametrize("framing", ["length", "chunks", "gzip"])
@pytest.mark.parametrize("size", [20, 5000])
async def test_every_client_finds_a_late_failure(caller, server, telemetry, size, framing):
    telemetry.instrument()
    await caller.renew()
    failed = {1: (400, "mapper_parsing_exception"), 17: (429, REJECTED), size - 1: (429, REJECTED)}
    body = sent = json.dumps(bulk(size, failed), ensure_ascii=False).encode()
    if framing == "chunks":
        pieces = [chunk(body[n : n + 3001]) for n in range(0, len(body), 3001)]
        start = head(200, {**JSON, "Transfer-Encoding": "chunked"})
        server.script(Raw(start + b"".join(pieces) + chunk(b"")))
    elif framing == "gzip":
        sent = gzip.compress(body)
        server.script(Reply(200, sent, {**JSON, "Content-Encoding": "gzip"}))
    else:
        server.script(Reply(200, body, JSON))
    assert await caller.fetch(f"{server.url}/products/_bulk", "POST") in (body, sent)
    span = telemetry.span()
    assert summary(span) == (3, size, "unavailable", REJECTED, False)
    assert span.attributes["error.retryable"] is False
    assert telemetry.total("errenvelope.errors") == 1


@pytest.mark.parametrize("size", [2, 5000])
async def test_a_clean_batch_is_left_alone(caller, server, telemetry, size):
    telemetry.instrument()
    await caller.renew()
    server.script(Reply(200, bulk(size, {})))
    assert json.loads(await caller.fetch(f"{server.url}/_bulk", "POST")) == bulk(size, {})
    assert (ours(telemetry.span()), telemetry.total("errenvelope.errors")) == ({}, 0)


@pytest.mark.parametrize("size", [2, 2000])
async def test_only_a_batch_that_failed_wholly_marks_its_span(http, server, telemetry, size):
    telemetry.instrument()
    server.script(Reply(200, bulk(size, dict.fromkeys(range(size), (429, REJECTED)))))
    response = await http.post(f"{server.url}/_bulk")
    assert summary(telemetry.span()) == (size, size, "unavailable", REJECTED, True)
    assert (error_of(response).status, error_of(response).retryable) == (200, True)


async def test_a_reply_that_breaks_off_has_no_counts(caller, server, telemetry):
    telemetry.instrument()
    await caller.renew()
    body = as_bytes(bulk(3000, dict.fromkeys(range(2000), (429, REJECTED))))
    start = head(200, {**JSON, "Content-Length": len(body)})
    server.script(Raw(start + body[:100_000], server.stall, DROP))
    response, got = await caller.open(f"{server.url}/_bulk", "POST"), 0
    with suppress(Exception):
        async for piece in caller.pieces(response):
            if (got := got + len(piece)) > 80_000:
                server.go_on.set()
    await caller.close(response)
    assert summary(telemetry.span()) == (None, None, "unavailable", REJECTED, False)


@only("requests")
async def test_a_long_reply_is_judged_in_bounded_memory(caller, server, telemetry):
    telemetry.instrument()
    failed = {n: (400, f"code_{n}") for n in range(0, 10_000, 2)}
    body = as_bytes(bulk(10_000, failed))
    server.script(Reply(200, bulk(1, {0: (429, REJECTED)})), Raw(head(200, JSON), body, DROP))
    await caller.fetch(f"{server.url}/_bulk", "POST")
    response = await caller.open(f"{server.url}/_bulk", "POST")
    tracemalloc.start()
    try:
        assert sum(map(len, response.iter_content(8192))) == len(body) > 1_000_000
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert summary(telemetry.spans()[1])[:2] == (5000, 10_000)
    assert peak < 700_000


@pytest.mark.parametrize(
    ("size", "failed", "sends"),
    [
        (2, {0: (429, REJECTED)}, 1),
        (5000, {4999: (429, REJECTED)}, 1),
        (3, {0: (429, REJECTED), 1: (429, REJECTED), 2: (500, "exception")}, 1),
        (2, {0: (429, REJECTED), 1: (429, REJECTED)}, 4),
    ],
)
async def test_a_batch_is_resent_only_if_none_of_it_ran(http, server, waits, size, failed, sends):
    server.script(Reply(200, bulk(size, failed)))
    with_retries(http.new(), RetryPolicy())
    response = await http.request("PUT", f"{server.url}/_bulk")
    assert (response.json(), len(server.received)) == (bulk(size, failed), sends)


async def test_not_even_a_policy_can_resend_a_batch_that_partly_ran(http, server, waits):
    server.script(Reply(200, bulk(2, {0: (429, REJECTED)})))
    with_retries(http.new(), RetryPolicy(should_retry=lambda _: True, is_safe=lambda _: True))
    await http.post(f"{server.url}/_bulk")
    assert len(server.received) == 1


def meta(status, code=None):
    body = {"error": {"message": "No.", "type": "OAuthException", "code": code}} if code else {}
    return {"code": status, "body": json.dumps(body)}


def rows(*reasons):
    errors = [{"index": n, "errors": [{"reason": each}]} for n, each in enumerate(reasons)]
    return {"kind": "bigquery#tableDataInsertAllResponse", "insertErrors": errors}


THROTTLED = {"id": "2", "status": 429, "body": {"error": {"code": "TooManyRequests"}}}
FINE = {"id": "1", "status": 200, "body": {"status": 500, "value": ["x" * 200_000]}}
MISSING = {"status": "error", "category": "OBJECT_NOT_FOUND", "message": "Could not get some."}
INDEXED = {"key": "1", "status": True, "errorMessage": None, "statusCode": 201}
BUSY = {"key": "2", "status": False, "errorMessage": "Busy.", "statusCode": 503}
INSERT_ALL = "/bigquery/v2/projects/p/datasets/d/tables/t/insertAll"
ONLY_ERRORS = {"errors": True, "items": [{"index": {"error": {"type": "x_exception"}}}]}
NOTHING = (None, None, None, None, False)


@pytest.mark.parametrize(
    ("vendor", "path", "status", "body", "expected"),
    [
        (
            "google",
            INSERT_ALL,
            200,
            rows("stopped", "stopped", "invalid"),
            (3, None, "invalid_request", "invalid", False),
        ),
        ("google", INSERT_ALL, 200, {"kind": "bigquery#tableDataInsertAllResponse"}, NOTHING),
        (
            "azure",
            "/v1.0/$batch",
            200,
            {"responses": [FINE, THROTTLED]},
            (1, 2, "rate_limit", "TooManyRequests", False),
        ),
        (
            "azure",
            "/v1.0/$batch",
            200,
            {"responses": [THROTTLED]},
            (1, 1, "rate_limit", "TooManyRequests", True),
        ),
        ("azure", "/v1.0/$batch", 200, {"responses": [FINE, {"status": 304}]}, NOTHING),
        (
            "azure",
            "/indexes('a')/docs/search.index",
            207,
            {"value": [INDEXED, BUSY]},
            (1, 2, "unavailable", None, False),
        ),
        ("azure", "/indexes/a/docs/index", 200, {"value": [INDEXED]}, NOTHING),
        ("meta", "/v21.0/", 200, [meta(200), meta(400, 17)], (1, 2, "rate_limit", "17", False)),
        ("meta", "/", 200, [meta(200), None, None], (2, 3, "unavailable", None, False)),
        ("meta", "/", 200, [None, None], (2, 2, "unavailable", None, True)),
        ("meta", "/", 200, [None, meta(200)], NOTHING),
        ("meta", "/v21.0/me", 200, {"id": "1", "code": 400}, NOTHING),
        (
            "hubspot",
            "/crm/v3/objects/contacts/batch/read",
            207,
            {"results": [{"id": "1"}], "numErrors": 1, "errors": [MISSING]},
            (1, 2, "not_found", "OBJECT_NOT_FOUND", False),
        ),
        (
            "hubspot",
            "/crm/v3/objects/contacts/batch/update",
            207,
            {"results": [], "errors": []},
            NOTHING,
        ),
        (
            "elasticsearch",
            "/_bulk?filter_path=errors,items.*.error",
            200,
            ONLY_ERRORS,
            (1, None, "invalid_request", "x_exception", False),
        ),
        (
            "elasticsearch",
            "/_bulk",
            200,
            {"errors": False, "items": [{"delete": {"status": 404}}]},
            NOTHING,
        ),
        # Other APIs have a `_bulk` too, and a marker of another type or shape says nothing.
        (None, "/a/_bulk", 200, {"errors": {"count": 0}}, NOTHING),
        (None, "/a/_bulk", 200, {"errors": "none", "items": [{"id": 1}]}, NOTHING),
        (None, "/a/_bulk", 200, {"errors": [[]], "items": "x" * 100_000}, NOTHING),
        ("google", INSERT_ALL, 200, {"insertErrors": {"count": 0}}, NOTHING),
        ("hubspot", "/crm/batch/read", 207, {"results": [{}], "errors": "none"}, NOTHING),
        ("azure", "/v1.0/$batch", 200, {"responses": {"status": 500}}, NOTHING),
        (
            None,
            "/_bulk?filter_path=errors",
            200,
            {"errors": True},
            (None, None, "server", None, False),
        ),
        ("elasticsearch", "/a/_doc", 200, bulk(1, {0: (429, REJECTED)}), NOTHING),
    ],
)
@only("requests", "aiohttp")
async def test_vendors(caller, server, telemetry, vendor, path, status, body, expected):
    telemetry.instrument(hosts=vendor and {server.host: vendor})
    await caller.renew()
    server.script(Reply(status, body))
    assert json.loads(await caller.fetch(server.url + path, "POST")) == body
    assert summary(telemetry.span()) == expected


def records(*codes):
    return [
        {"ErrorCode": code, "ErrorMessage": "No."} if code else {"ShardId": "s"} for code in codes
    ]


def sns(successful, failed):
    result = f"<Successful>{successful}</Successful><Failed>{failed}</Failed>"
    result = f"<PublishBatchResult>{result}</PublishBatchResult>"
    return f"<PublishBatchResponse>{result}</PublishBatchResponse>".encode()


EXCEEDED = "ProvisionedThroughputExceededException"
KEY = {"id": {"S": "1"}, "code": {"S": "private"}}
PUT = {"PutRequest": {"Item": KEY}}
SENT = {"Id": "1", "MessageId": "m"}
REFUSED = {"Id": "2", "SenderFault": True, "Code": "InvalidMessageContents"}
BROKEN = "<member><Id>2</Id><Code>Oops</Code><SenderFault>false</SenderFault></member>"
DENIED = b"<Error><Key>b</Key><Code>AccessDenied</Code></Error>"
MESSAGES = {"QueueUrl": "q", "Entries": [{"Id": "1", "MessageBody": "m"}]}
TOPIC = {"TopicArn": "t", "PublishBatchRequestEntries": [{"Id": "1", "Message": "m"}]}
OBJECTS = {"Bucket": "b", "Delete": {"Objects": [{"Key": "a"}]}}
EVENTS = {
    "logGroupName": "g",
    "logStreamName": "s",
    "logEvents": [{"timestamp": 1, "message": "m"}],
}
AWS = [
    (
        "dynamodb:batch_write_item",
        {"RequestItems": {"t": [PUT]}},
        {"UnprocessedItems": {"t": [PUT, PUT], "u": [PUT]}},
        (3, None, "rate_limit", None, False),
    ),
    (
        "dynamodb:batch_write_item",
        {"RequestItems": {"t": [PUT]}},
        {"UnprocessedItems": {}},
        NOTHING,
    ),
    (
        "dynamodb:batch_get_item",
        {"RequestItems": {"t": {"Keys": [KEY]}}},
        {"UnprocessedKeys": {"t": {"Keys": [KEY, KEY]}}},
        (2, None, "rate_limit", None, False),
    ),
    (
        "sqs:send_message_batch",
        MESSAGES,
        {"Successful": [SENT], "Failed": [REFUSED]},
        (1, 2, "invalid_request", "InvalidMessageContents", False),
    ),
    (
        "sqs:send_message_batch",
        MESSAGES,
        {"Successful": [], "Failed": [REFUSED]},
        (1, 1, "invalid_request", "InvalidMessageContents", True),
    ),
    ("sqs:send_message_batch", MESSAGES, {"Successful": [SENT], "Failed": []}, NOTHING),
    (
        "sns:publish_batch",
        TOPIC,
        sns("<member><Id>1</Id></member>", BROKEN),
        (1, 2, "server", "Oops", False),
    ),
    ("sns:publish_batch", TOPIC, sns("", BROKEN), (1, 1, "server", "Oops", True)),
    ("sns:publish_batch", TOPIC, sns("<member><Id>1</Id></member>", ""), NOTHING),
    (
        "kinesis:put_records",
        {"StreamName": "s", "Records": [{"Data": b"", "PartitionKey": "k"}]},
        {"FailedRecordCount": 3, "Records": records("InternalFailure", None, EXCEEDED, EXCEEDED)},
        (3, 4, "rate_limit", EXCEEDED, False),
    ),
    (
        "firehose:put_record_batch",
        {"DeliveryStreamName": "s", "Records": [{"Data": b""}]},
        {"FailedPutCount": 1, "RequestResponses": records("ServiceUnavailableException")},
        (1, 1, "unavailable", "ServiceUnavailableException", True),
    ),
    (
        "events:put_events",
        {"Entries": [{}]},
        {"FailedEntryCount": 1, "Entries": records(None, "InternalFailure")},
        (1, 2, "server", "InternalFailure", False),
    ),
    (
        "events:put_events",
        {"Entries": [{}]},
        {"FailedEntryCount": 0, "Entries": records(None)},
        NOTHING,
    ),
    (
        "s3:delete_objects",
        OBJECTS,
        b"<DeleteResult><Deleted><Key>a</Key></Deleted>%s</DeleteResult>" % DENIED,
        (1, 2, "permission", "AccessDenied", False),
    ),
    (
        "s3:delete_objects",
        OBJECTS,
        b"<DeleteResult>%s</DeleteResult>" % (DENIED * 2),
        (2, None, "permission", "AccessDenied", False),
    ),
    (
        "ecs:run_task",
        {"taskDefinition": "t"},
        {"tasks": [], "failures": [{"arn": "a", "reason": "RESOURCE:MEMORY"}]},
        (1, 1, "invalid_request", "RESOURCE:MEMORY", True),
    ),
    (
        "ecs:describe_tasks",
        {"tasks": ["t"]},
        {"tasks": [], "failures": [{"arn": "a", "reason": "MISSING"}]},
        NOTHING,
    ),
    (
        "logs:put_log_events",
        EVENTS,
        {"rejectedLogEventsInfo": {"tooOldLogEventEndIndex": 1}},
        (None, None, "invalid_request", None, False),
    ),
    ("logs:put_log_events", EVENTS, {"nextSequenceToken": "t"}, NOTHING),
]


@pytest.mark.parametrize(
    ("call", "arguments", "body", "expected"), AWS, ids=[row[0] for row in AWS]
)
@only("botocore", "aiobotocore")
async def test_aws(caller, server, telemetry, call, arguments, body, expected):
    service, method = call.split(":")
    send = getattr(await caller.client_for(service, server.url), method)
    server.script(Reply(200, body, {"x-amzn-RequestId": "req-1", "Date": "today"}))
    without_us = await resolved(send(**arguments))
    telemetry.instrument()
    assert await resolved(send(**arguments)) == without_us
    [span] = telemetry.exporter.get_finished_spans()  # That of SNS is a producer's.
    telemetry.exporter.clear()
    assert summary(span) == expected
    assert span.attributes.get("request_id") == (None if expected is NOTHING else "req-1")
    assert telemetry.total("errenvelope.errors") == (expected is not NOTHING)

    # The same request and reply, through a client that knows nothing of AWS.
    pool = pytest.importorskip("urllib3").PoolManager()
    received = server.received[-1]
    target = {"X-Amz-Target": received.headers.get("X-Amz-Target", "none")}
    uninstrument()
    telemetry.instrument(hosts={server.host: "aws"})
    pool.request("POST", server.url + received.target, headers=target)
    pool.clear()
    assert summary(telemetry.span()) == expected


@pytest.mark.parametrize("failure", [None, "Unhandled"])
@only("botocore", "aiobotocore")
async def test_a_lambda_function_that_raised(caller, server, telemetry, failure):
    telemetry.instrument()
    client = await caller.client_for("lambda", server.url)
    payload = {"errorMessage": "Rate exceeded", "errorType": "KeyError"}
    server.script(Reply(200, payload, {"X-Amz-Function-Error": failure}))
    result = await resolved(client.invoke(FunctionName="f"))
    assert json.loads(await resolved(result["Payload"].read())) == payload
    span = telemetry.span()
    assert summary(span) == ((None, None, "server", failure, True) if failure else NOTHING)
    assert not span.attributes.get("error.retryable")


def test_decode_takes_a_reply_of_any_length():
    body = json.dumps(bulk(5000, {4999: (429, REJECTED)}), indent=1)
    assert decode(200, {}, body, url="http://search:9200/_bulk").code == REJECTED
    url = "https://lambda.us-east-1.amazonaws.com/2015-03-31/functions/f/invocations"
    assert decode(200, {"X-Amz-Function-Error": "Unhandled"}, "{}", url=url).code == "Unhandled"


@given(st.data())
def test_no_text_in_an_item_moves_its_bounds(data):
    tricky = st.sampled_from(["},{", '"},{"', "\\", "]}", '{"error":1}', [{}, {"a": [{}, {}]}]])
    notes = data.draw(st.lists(tricky, min_size=2, max_size=9))
    reply = bulk(len(notes) * 60, {61: (429, REJECTED)})
    for item, note in zip(reply["items"], notes * 60, strict=True):
        item["index"]["note"] = note
    body = json.dumps(reply | {"after": [{}, {}]}, indent=data.draw(st.sampled_from([None, 1])))
    assert decode(200, {}, body, url="http://search:9200/_bulk").code == REJECTED


@given(st.data())
def test_no_damage_to_a_clean_reply_makes_it_a_failure(data):
    body = as_bytes({"responses": [{"status": 200, "body": {"a": [[1.5e3], '"]}']}}] * 3})
    at = data.draw(st.integers(0, len(body)))
    filler = data.draw(st.sampled_from([b"", b"[" * 5000, b"\xff", b"}", b'"', b"]]"]))
    assert decode(200, {}, body[:at] + filler, url="https://graph.microsoft.com/$batch") is None


@pytest.mark.parametrize("by_profile", [False, True])
@pytest.mark.parametrize(("others", "fault"), [({}, "none"), ({9: (429, REJECTED)}, "caller")])
async def test_expecting_one_code_hides_no_other(
    http, server, telemetry, tmp_path, by_profile, others, fault
):
    code = "version_conflict_engine_exception"
    file = tmp_path / "elasticsearch.toml"
    rules = f"[[rules]]\ncode = '{code}'\nexpected = true" if by_profile else ""
    file.write_text(f"format = 1\nextends = 'elasticsearch'\n{rules}")
    telemetry.instrument(profiles=file)
    server.script(Reply(200, bulk(10, {1: (409, code), 2: (409, code), **others})))
    with expecting("other" if by_profile else code):
        await http.post(f"{server.url}/_bulk")
    assert ours(telemetry.span())["errenvelope.fault"] == fault


async def test_a_batch_is_expected_if_all_of_its_codes_are(http, server, telemetry):
    telemetry.instrument()
    server.script(Reply(200, bulk(9, {1: (409, "clash"), 2: (409, "clash"), 3: (404, "missing")})))
    with expecting("clash", "missing"):
        await http.post(f"{server.url}/_bulk")
    assert ours(telemetry.span())["errenvelope.fault"] == "none"
