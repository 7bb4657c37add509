"""Recognises an error that a CDN, firewall or proxy gave in place of the vendor.

A CDN's name on a response proves nothing, since the vendor's own errors carry it too. So each sign
here appears only where the request was stopped on the way. Only error statuses are checked, so AWS
WAF's challenge, which is a 2xx, is missed.
"""

from __future__ import annotations

import re
from collections.abc import Container, Mapping
from typing import NamedTuple

from ..._model import Body, Category, Cause, Fault
from ..bodies import documents


class Block(NamedTuple):
    """A request that was stopped before the vendor. `by` names the product that stopped it."""

    by: str
    category: Category
    code: str | None
    request_id: str | None
    cause: Cause | None = None

    @property
    def fault(self) -> Fault:
        """The network's, unless the CDN reports that the vendor's own set-up is wrong."""
        return "vendor" if self.category is Category.SERVER else "network"


class _Sign(NamedTuple):
    """The regular expressions that identify one product's block, all of which must match.

    Their named groups `code` and `id` give the block's code and request id.
    """

    by: str
    statuses: Container[int] = range(400, 500)
    headers: Mapping[str, str] = {}
    #: At the top of a JSON body.
    fields: Mapping[str, str] = {}
    #: In a body that is HTML or plain text.
    page: tuple[str, ...] = ()
    code: str | None = None
    #: The only codes that count, where others mean something else.
    codes: Mapping[str, Category] = {}


_ANY = range(400, 600)
# Only a browser can pass a challenge, so one is retryable only as a 429 with `Retry-After`.
_CHALLENGES = ("challenge", "captcha")

# https://developers.cloudflare.com/support/troubleshooting/http-status-codes/cloudflare-1xxx-errors/
# https://developers.cloudflare.com/fundamentals/reference/error-responses/#1xxx-error-categories
_CLOUDFLARE = {
    **dict.fromkeys(map(str, (*range(1005, 1013), 1020, *range(1106, 1110))), Category.PERMISSION),
    "1015": Category.RATE_LIMIT,
    # These are no blocks. The vendor's DNS is wrong, and a 4xx would blame the caller for that.
    **dict.fromkeys(("1000", "1001", "1002", "1014"), Category.SERVER),
}

# The first sign that is found decides. These signs apply to any kind of body.
_MARKS = (
    # https://developers.cloudflare.com/cloudflare-challenges/challenge-types/challenge-pages/detect-response
    _Sign("Cloudflare", _ANY, {"cf-mitigated": r"^(?P<code>challenge)"}),
    # https://developers.cloudflare.com/fundamentals/reference/error-responses/
    _Sign(
        "Cloudflare",
        fields={"cloudflare_error": "^True$", "error_code": r"^(?P<code>\d{4})$"},
        codes=_CLOUDFLARE,
    ),
    # https://docs.aws.amazon.com/waf/latest/developerguide/waf-captcha-and-challenge-actions.html
    _Sign("AWS WAF", _ANY, {"x-amzn-waf-action": r"^(?P<code>captcha|challenge)"}),
    # https://github.com/vercel-labs/vgpu/pull/228
    # https://github.com/diegosouzapw/OmniRoute/pull/7419
    _Sign("Vercel", _ANY, {"x-vercel-mitigated": r"^(?P<code>challenge|deny)"}),
    # https://github.com/Ekultek/WhatWaf/issues/1164
    _Sign("Sucuri", headers={"x-sucuri-block": r"^(?P<code>\w{1,20})"}),
    # https://github.com/Ekultek/WhatWaf/issues/1139
    _Sign("Akamai", (403,), {"x-reference-error": r"^(?P<id>18\.[\w.]+)"}),
    # https://github.com/internetarchive/heritrix3/blob/9973a9f2f0d8a7f414b5d907ce974bb5d7a18cd2/modules/src/main/java/org/archive/modules/processor/BotBlockDetector.java
    _Sign("DataDome", headers={"x-dd-b": ""}),
    # https://diamond.nvc.co.jp/how-to-get-cw-evidence explains the codes.
    _Sign(
        "Imperva",
        fields={
            "incidentId": r"^(?P<id>\d+-\d+)$",
            "hostName": "",
            "errorCode": "^(?P<code>1[56])$",
        },
    ),
    # https://github.com/mozilla/identity-ops/issues/34
    # https://github.com/squid-cache/squid/pull/1899
    _Sign(
        "Squid",
        headers={"x-squid-error": r"^(?P<code>ERR_(?:CACHE_ACCESS|ACCESS|FORWARDING)_DENIED)"},
    ),
)
# Signs in HTML or plain text. An envelope is not searched: it may quote a page that the vendor got.
_PAGES = (
    # https://github.com/JimmyLaurent/cloudflare-scraper/issues/27
    _Sign(
        "Cloudflare", (403, 409, 429), page=(r"^error code: (?P<code>\d{4})$",), codes=_CLOUDFLARE
    ),
    # https://github.com/expo/eas-cli/issues/2969
    # https://developers.cloudflare.com/fundamentals/reference/error-responses/ has the Markdown.
    _Sign(
        "Cloudflare",
        page=(
            "cf-error-|/cdn-cgi/styles/|Cloudflare (?:Ray ID|to restrict)|cloudflare_error: true",
            r'(?i)error(?:[ _-]?code)?(?:[\s:">]|</?span[^>]{0,80}>){1,60}(?P<code>1\d{3})\b',
        ),
        codes=_CLOUDFLARE,
    ),
    # https://docs.rs/parse-book-source/0.5.0/parse_book_source/fetch/fn.is_challenge.html
    _Sign("Cloudflare", (403, 429, 503), page=("_cf_chl_opt",), code="challenge"),
    # https://github.com/wandb/openui/issues/144
    # https://github.com/VeNoMouS/cloudscraper/issues/100
    _Sign(
        "Cloudflare",
        page=(r'Required! \| Cloudflare|used Cloudflare to restrict access|"block_headline"',),
    ),
    # https://github.com/shy3130/tick-stock-panel/issues/8
    _Sign(
        "Cloudflare", (403,), {"server": "^cloudflare"}, page=(r"^Your request was blocked\.?$",)
    ),
    # The same page with "Bad request." is no block.
    # https://github.com/kartikey54/VaccineAvailabilityNotifier/issues/74
    _Sign("CloudFront", page=(r"Request blocked\.", "Generated by cloudfront")),
    # https://github.com/hummingbot/deploy/issues/28
    _Sign("CloudFront", (403,), page=("CloudFront distribution is configured to block access",)),
    # https://github.com/aws-samples/sample-kolya-br-proxy/pull/38
    _Sign("AWS WAF", (403,), {"server": "^awselb/"}, page=("<title>403 Forbidden</title>",)),
    # https://github.com/Ekultek/WhatWaf/issues/1162
    _Sign("Akamai", (403,), page=("Access Denied", r"Reference #(?P<id>\d+(?:\.[0-9a-f]+){3})")),
    _Sign("Akamai", (403,), {"server": "^AkamaiGHost", "content-type": "html"}),
    # https://scrappey.com/qa/web-automation/how-imperva-detects-bots
    _Sign("Imperva", page=(r"Incapsula incident ID: (?P<id>\d+-\d+)",)),
    # https://github.com/mohamedhiba/smartmenu/issues/45
    _Sign("Vercel", page=("<title>Vercel Security Checkpoint",), code="challenge"),
    # https://learn.microsoft.com/en-us/azure/web-application-firewall/afds/waf-front-door-policy-settings
    _Sign(
        "Azure Front Door", headers={"x-azure-ref": ""}, page=(r"(?:^|>)The request is blocked\.",)
    ),
    # https://cloudskillsboost.google/focuses/1232?parent=catalog
    _Sign(
        "Cloud Armor",
        (403, 429),
        page=("<title>(?:403</title>403 Forbidden|429</title>429 Too Many Requests)",),
    ),
    # https://github.com/Ekultek/WhatWaf/issues/1164
    _Sign("Sucuri", page=("<title>Sucuri WebSite Firewall - Access Denied",)),
    # https://github.com/duckduckgo/tracker-radar/issues/306
    _Sign("DataDome", page=("Please enable JS and disable any ad blocker", "captcha-delivery")),
    # https://github.com/Ekultek/WhatWaf/issues/178
    _Sign("Zscaler", (403,), {"server": "^Zscaler/", "content-type": "html"}),
)
_MARK_HEADERS = frozenset(name for sign in _MARKS for name in sign.headers)
_MARK_FIELDS = frozenset(next(iter(sign.fields)) for sign in _MARKS if sign.fields)
_LONGEST_PAGE = 65536


def find(
    status: int, headers: dict[str, str], document: object, body: Body, limit: int, url: str
) -> Block | None:
    """Return the `Block` that an error response shows, or `None` if the vendor itself answered."""
    fields = document if isinstance(document, dict) else {}
    block = None
    if not (headers.keys().isdisjoint(_MARK_HEADERS) and fields.keys().isdisjoint(_MARK_FIELDS)):
        block = _first_match(_MARKS, status, headers, fields, "")
    # Inside TLS a 407 is the vendor's own, unless it asks for a proxy's credentials.
    if status == 407 and ("proxy-authenticate" in headers or not url.startswith("https:")):
        return Block("a proxy", Category.UNAVAILABLE, block and block.code, None, "proxy")
    is_envelope = document is not None and documents.PLAIN_TEXT not in fields
    if block is None and (not is_envelope or "html" in headers.get("content-type", "")):
        page = documents.page(body, headers, min(limit, _LONGEST_PAGE))
        # Akamai writes the punctuation of its reference as entities.
        page = page.replace("&#32;&#35;", " #").replace("&#46;", ".")
        block = _first_match(_PAGES, status, headers, fields, page)
    return block


def _first_match(
    signs: tuple[_Sign, ...],
    status: int,
    headers: dict[str, str],
    fields: dict[str, object],
    page: str,
) -> Block | None:
    """Return the `Block` for the first of `signs` that the response matches, or `None`."""
    for sign in signs:
        if status not in sign.statuses or (found := _groups(sign, headers, fields, page)) is None:
            continue
        code = found.get("code", sign.code)
        is_limit = status == 429 and (code not in _CHALLENGES or "retry-after" in headers)
        usual = Category.RATE_LIMIT if is_limit else Category.PERMISSION
        if category := sign.codes.get(code or "") if sign.codes else usual:
            return Block(sign.by, category, code, found.get("id"))
    return None


def _groups(
    sign: _Sign, headers: dict[str, str], fields: dict[str, object], page: str
) -> dict[str, str] | None:
    """Return the named groups of all the patterns of `sign`, or `None` if one does not match."""
    groups: dict[str, str] = {}
    for pattern, value in (
        *((pattern, headers.get(name)) for name, pattern in sign.headers.items()),
        *((pattern, fields.get(name)) for name, pattern in sign.fields.items()),
        *((pattern, page) for pattern in sign.page),
    ):
        match = re.search(pattern, str(value)) if isinstance(value, str | int) else None
        if match is None:
            return None
        groups |= match.groupdict()
    return groups
