"""SOAP's faults, OAuth's device flow, and what vendors' own sources say of single errors."""

import pytest

from tests.decoding.test_general_rules import soap
from tests.profiles.test_resending import Calls
from tests.support import vendors as at
from tests.support.vendors import read, verdict

XML = {"Content-Type": "application/soap+xml"}
ADS = "https://googleads.googleapis.com/v21/customers/1/googleAds:search"


def fault_1_1(code, text):
    return soap(f"<faultcode>s:{code}</faultcode><faultstring>{text}</faultstring>")


def fault_1_2(code, text, subcode=""):
    subcode = subcode and f"<s:Subcode><s:Value>{subcode}</s:Value></s:Subcode>"
    reason = f'<s:Reason><s:Text xml:lang="en">{text}</s:Text></s:Reason>'
    return soap(f"<s:Code><s:Value>s:{code}</s:Value>{subcode}</s:Code>{reason}")


# The EU's VIES sends its faults with a 200.
@pytest.mark.parametrize("status", [200, 500])
@pytest.mark.parametrize(
    ("body", "expected"),
    [
        (fault_1_1("Server", "It broke."), ("s:Server", "server", True)),
        (fault_1_1("Server", "MS_MAX_CONCURRENT_REQ"), ("MS_MAX_CONCURRENT_REQ", "server", True)),
        (fault_1_1("Server", "INVALID_INPUT"), ("INVALID_INPUT", "invalid_request", False)),
        (fault_1_1("Client", "No good."), ("s:Client", "invalid_request", False)),
        (fault_1_2("Receiver", "It broke."), ("s:Receiver", "server", True)),
        (fault_1_2("Receiver", "NODE_GONE"), ("NODE_GONE", "server", True)),
        (fault_1_2("Receiver", "NODE_GONE", "a:Node"), ("a:Node", "server", True)),
        (fault_1_2("Sender", "No good."), ("s:Sender", "invalid_request", False)),
    ],
)
def test_a_soap_fault_means_the_same_with_either_status(telemetry, status, body, expected):
    telemetry.instrument(errors_in_success="*")
    error = read(at.OWN_HOST, status, body, XML)
    assert (verdict(error), error.status) == (expected, status)


@pytest.mark.parametrize(("url", "status"), [(at.OWN_HOST, 400), (at.ENTRA, 400), (at.GOOGLE, 428)])
def test_a_pending_authorization_is_not_the_vendors_fault(url, status):
    error = read(url, status, {"error": "authorization_pending"})
    assert (error.category, error.retryable, error.fault) == ("authentication", True, "caller")


@pytest.mark.parametrize(("host", "status"), [("id.test", 400), ("oauth2.googleapis.com", 403)])
def test_each_slow_down_adds_five_seconds(host, status):
    calls = Calls(f"POST {host}/token", status, {"error": "slow_down"}, attempts=4)
    assert calls.waits == [5, 10, 15]
    assert read(host, status, {"error": "slow_down"}).retry_after is None


def test_the_device_flow_of_aws_which_has_its_own_codes():
    """botocore's model of sso-oidc gives both names of each error."""
    url = "oidc.us-east-1.amazonaws.com/token"
    pending = {"x-amzn-errortype": "AuthorizationPendingException"}
    error = read(f"https://{url}", 400, {"error": "authorization_pending"}, pending)
    assert (error.category, error.retryable, error.fault) == ("authentication", True, "caller")
    slow = {"x-amzn-errortype": "SlowDownException"}
    assert Calls(f"POST {url}", 400, {"error": "slow_down"}, slow, attempts=3).waits == [5, 10]


def test_a_vendors_own_slow_down_is_no_device_flow():
    assert Calls("GET a.test/", 429, {"error": {"code": "slow_down"}}).waits == [0]


def ads(status, kind, code, **more):
    details = [{"errors": [{"errorCode": {kind: code}, **more}], "requestId": "xN_KaZRHZuU6"}]
    return {"error": {"message": "It failed.", "status": status, "details": details}}


@pytest.mark.parametrize("url", [ADS, at.OWN_HOST])
def test_google_ads(url):
    body = ads("INVALID_ARGUMENT", "requestError", "EXPIRED_PAGE_TOKEN")
    for each in (body, [body]):  # `searchStream` answers with a list
        assert verdict(read(url, 400, each)) == ("EXPIRED_PAGE_TOKEN", "invalid_request", False)
    code, wait = "RESOURCE_TEMPORARILY_EXHAUSTED", {"quotaErrorDetails": {"retryDelay": "30s"}}
    error = read(url, 429, ads("RESOURCE_EXHAUSTED", "quotaError", code, details=wait))
    assert (*verdict(error), error.retry_after) == (code, "rate_limit", True, 30)
    assert error.request_id == "xN_KaZRHZuU6"


def test_hubspots_records_without_associations_hide_no_other_failure():
    url = "https://api.hubapi.com/crm/v4/associations/contacts/companies/batch/read"
    none = {"category": "OBJECT_NOT_FOUND", "subCategory": "crm.associations.NO_ASSOCIATIONS_FOUND"}
    assert read(url, 207, {"errors": [none]}).category == "empty"
    mixed = read(url, 207, {"errors": [none, none, {"category": "VALIDATION_ERROR"}]})
    assert (mixed.code, mixed.fault) == ("VALIDATION_ERROR", "caller")


def test_shopifys_daily_limit_in_rests_map_of_fields():
    error = read(at.SHOPIFY, 429, {"errors": {"product": ["Daily variant limit reached."]}})
    assert (error.category, error.retryable) == ("quota", False)


def test_a_cosmos_query_is_resent_with_the_slash_that_its_sdk_adds():
    call = "POST a.documents.azure.com/dbs/d/colls/c/docs/"
    assert Calls(call, 503, sending={"x-ms-documentdb-isquery": "true"}).was_resent
    assert not Calls(call, 503).was_resent


def test_a_shorter_stated_wait_does_not_shorten_slow_down():
    assert Calls("POST id.test/", 400, {"error": "slow_down"}, {"Retry-After": "1"}).waits == [5]
