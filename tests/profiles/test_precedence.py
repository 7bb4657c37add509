"""Who speaks for a host or a response, when a user's profile and a built-in one both could."""

from pathlib import Path

import pytest

from otel_errenvelope import decode, uninstrument
from otel_errenvelope._profiles import built_in, discovery, first_release
from otel_errenvelope._profiles.registry import Registry

ADDITIONS = Path(__file__).parents[1] / "stored_profiles" / "format_1_additions.toml"
PAYPAL = "https://api-m.paypal.com/v2/checkout/orders"
# An error from a profile that has this in it shows that the profile is the user's.
MINE = '\n[details]\nwhose = "whose"'


@pytest.fixture
def install(tmp_path, telemetry):
    def install(hosts=None, **files):
        for name, text in files.items():
            (tmp_path / f"{name}.toml").write_text(f"format = 1\n{text}{MINE}")
        telemetry.instrument(profiles=tmp_path, hosts=hosts)

    return install


def speaker(url, headers=None):
    error = decode(400, headers or {}, b'{"whose": "my"}', url=url)
    return error.vendor and f"{error.details.get('whose', 'built-in')} {error.vendor}"


@pytest.mark.parametrize(
    ("pattern", "url"),
    [
        ("api-m.paypal.com", PAYPAL),
        ("*.paypal.com", PAYPAL),
        ("openrouter.ai", "https://openrouter.ai/api/v1/models"),
        ("*.usgovcloudapi.net", "https://management.usgovcloudapi.net"),
        ("*.googleapis.com", "https://claude.googleapis.com"),
        ("*.ghe.com", "https://api.acme.ghe.com"),
    ],
)
def test_a_later_built_in_host_yields_to_any_pattern_of_the_users(install, telemetry, pattern, url):
    install(acme=f'hosts = "{pattern}"')
    assert speaker(url) == "my acme"
    uninstrument()
    telemetry.instrument(hosts={pattern: "ray9"})
    assert speaker(url) == "built-in ray9"


def test_it_yields_even_where_the_user_extends_the_built_in_profile(install):
    install(acme='hosts = "*.ghe.com"', github='extends = "github"')
    assert speaker("https://api.acme.ghe.com") == "my acme"
    assert speaker("https://api.github.com") == "my github"


def test_a_host_of_the_first_release_still_beats_a_wider_pattern(install):
    install(acme='hosts = "*.stripe.com"')
    assert speaker("https://api.stripe.com") == "built-in stripe"
    assert speaker("https://js.stripe.com") == "my acme"


def test_a_replaced_profile_keeps_the_hosts_that_a_later_one_carves_out(install):
    install(google="")
    assert speaker("https://claude.googleapis.com") == "my google"


def test_a_profile_of_the_same_name_replaces_a_later_built_in_one(install):
    install(paypal='hosts = "pay.internal"', notion="", plaid='extends = "plaid"')
    assert (speaker("https://pay.internal"), speaker(PAYPAL)) == ("my paypal", None)
    assert speaker("https://api.notion.com") == "my notion"
    assert speaker("https://sandbox.plaid.com") == "my plaid"


@pytest.mark.parametrize(
    "use",
    [{"hosts": "pay.internal=paypal"}, {"shop": 'extends = "paypal"\nhosts = "pay.internal"'}],
)
def test_a_file_that_was_in_use_without_hosts_gains_none(install, use):
    install(paypal="", **use)
    assert speaker("https://pay.internal").startswith("my ")
    assert speaker(PAYPAL) == "built-in paypal"


def test_but_it_takes_over_from_a_profile_of_the_first_release_as_it_always_did(install):
    install(stripe="", hosts="pay.internal=stripe")
    assert speaker("https://api.stripe.com") == "my stripe"


def test_the_users_hosts_and_headers_beat_a_built_in_header(install):
    install(a='hosts = "a.test"', b='response_headers = "x-litellm-call-id"')
    headers = {"x-litellm-call-id": "1"}
    assert [speaker(f"http://{host}.test", headers) for host in "az"] == ["my a", "my b"]


def test_the_users_path_beats_a_built_in_header(install):
    install(acme='paths = "/acme/*"')
    assert speaker("http://z.test/acme/1", {"x-elastic-product": "1"}) == "my acme"


def test_a_profile_under_a_new_name_does_not_inherit_what_identifies_its_base(install):
    install(acme='extends = "elasticsearch"\nhosts = "a.test"')
    assert speaker("http://z.test", {"x-elastic-product": "1"}) == "built-in elasticsearch"
    assert speaker("http://z.test/_bulk") == "built-in elasticsearch"


@pytest.mark.parametrize(
    ("url", "headers", "vendor"),
    [
        ("https://api.eu.widget.example", {}, "widget"),
        ("https://api.a.b.widget.example", {}, None),
        ("https://www.eu.widget.example", {}, None),
        ("https://a.test", {"X-Widget-Version": ""}, "widget"),
        ("https://a.test", {"Server": "WIDGET/2"}, "widget"),
        ("https://a.test", {"Server": "nginx"}, None),
        ("https://a.test/v1/_widget_sync?x=1", {}, "widget"),
        ("https://a.test/v1?x=/_widget_sync", {}, None),
        ("https://a.not-widget.example", {"X-Widget-Version": "2"}, None),
    ],
)
def test_the_stored_file_is_recognised(telemetry, url, headers, vendor):
    telemetry.instrument(profiles=ADDITIONS)
    assert decode(400, headers, b"", url=url).vendor == vendor


@pytest.mark.parametrize(
    ("query", "state", "is_error"),
    [
        ("format=JSON", "failed", True),
        ("a=1&format=json", "lost", True),
        ("format=json", "ok", False),
        ("format=xml", "failed", False),
    ],
)
def test_its_failures_inside_a_200(telemetry, query, state, is_error):
    telemetry.instrument(profiles=ADDITIONS)
    url = f"https://api.eu.widget.example/rpc?{query}"
    assert (decode(200, {}, f'{{"state": "{state}"}}', url=url) is not None) is is_error


def test_aliases_and_sdk_modules():
    registry = Registry([ADDITIONS], pytest.fail)
    names = [registry.resolve(name).name for name in ("Gadget", "gemini", "s3", "aws")]
    assert names == ["widget", "google", "aws", "aws"]
    with pytest.raises(ValueError, match="did you mean 'bedrock'"):
        registry.resolve("bedrok")
    modules = ("widget_sdk.errors.http", "botocore.exceptions", "widget_sdk", "botocorex")
    found = [registry.profile_for_module(module) for module in modules]
    assert [profile and profile.name for profile in found] == ["widget", "aws", None, None]


def test_each_built_in_file_loads_under_its_own_name_and_gives_its_sources():
    assert built_in.PROBLEMS == []
    assert list(built_in.PROFILES) == list(discovery.built_in_files())
    assert all(profile.sources for profile in built_in.PROFILES.values())


def test_built_in_profiles_keep_their_first_hosts_and_share_no_host_or_name():
    registry = Registry([], pytest.fail)
    profiles = [registry.find(name) for name in discovery.built_in_files()]
    hosts = [str(host) for profile in profiles for host in profile.hosts]
    names = [name for profile in profiles for name in (profile.name, *profile.aliases)]
    assert (len(set(hosts)), len(set(names))) == (len(hosts), len(names))
    for name, first in first_release.HOSTS.items():
        assert set(first) <= set(map(str, registry.find(name).hosts))
