"""Finds the entries of a valid profile that will not match what their author meant.

Each `_check_*` function returns the end of a warning, which is printed after the entry's text, or
`None` if the entry is fine.
"""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Iterator
from difflib import get_close_matches
from fnmatch import fnmatchcase
from pathlib import Path
from urllib.parse import quote

from ... import _url
from ..._profiles import loader
from ..._profiles.patterns import Route, any_glob
from ..._profiles.schema import Profile, Rule
from ..._profiles.toml_tables import TomlTable

_METHODS = ("GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS")
_LOCATION_KEYS = ("code", "request_id", "message", "retry_after", "retry_after_ms")
_PLACEHOLDER = (
    r"\$?\{+[^/{}]*\}+|<[^/<>]*>|(?<=/):\w+|%s(?![0-9a-fA-F])|%d(?![0-9a-fA-F])"
    r"|(?<=/)\$[A-Z_]+(?=/|$)|(?<=/)\[[A-Za-z_.]*(?:[iI]d|ID|[nN]ame|slug)\](?=/|$)"
)
_REGEX = r"(?:\\[dwS]|\[[^\]]+\])(?:\+|\{[0-9,]+\})|\\[dwS]\*?|\[\^/\]\*|\.\+|(?<=[/(])\.\*"
_IN_AN_ITEM = r"(?:body|headers)\."
_ALTERNATIVES = r"\((?:\?:)?([^()]*\|[^()]*)\)|\{([^{}]*,[^{}]*)\}"


def find(profile: Profile) -> Iterator[str]:
    """Yield a warning, with file and key, for each entry that cannot match as intended.

    Only the profile's own file is checked, and not the entries that it inherits.
    """
    top = loader.read(Path(profile.file))
    for table, key, check in _checks_of_values(top, profile):
        value = table.data.get(key, [])
        for text in value if isinstance(value, list) else [value]:
            # The items of a batch may be whole responses, each with a body and headers.
            if not isinstance(text, str) or (profile.batches and re.match(_IN_AN_ITEM, text)):
                continue
            if fault := _check_characters(text) or check(text):
                yield str(table.error(key, f"{text!r} {fault}"))
    for table, key, text, check in _checks_of_keys(top):
        if fault := _check_characters(text) or check(text):
            yield str(table.error(key, f"{text!r} {fault}"))
    for key in sorted(top.table("details").data.keys() & {"hosts", "paths", *_LOCATION_KEYS}):
        cause = "under [details] this only names an attribute; move it above the first [table]"
        if key not in top.data:
            yield str(top.table("details").error(key, cause))
    for table in top.tables("success_errors"):
        if (flag := table.data.get("equals")) in ("true", "false"):
            yield str(table.error("equals", f"this is text; for JSON's {flag}, drop the quotes"))
    for table in top.tables("batches"):
        if any(status >= 300 for status in table.each("status", int)):
            yield str(table.error("status", "only a 2xx is read as a batch; list 200 or 207"))
    for index, table in enumerate(top.tables("rules")):
        for number, earlier in enumerate(profile.rules[:index], 1):
            if _hides(earlier, profile.rules[index]):
                yield str(table.error("", f"rules[{number}] always matches first; move this above"))
                break


_Check = Callable[[str], "str | None"]


def _checks_of_values(top: TomlTable, profile: Profile) -> Iterator[tuple[TomlTable, str, _Check]]:
    """Yield each table and key whose values need checking, with the function that checks one."""

    def route(text: str) -> str | None:
        """Parse a route and return a warning if it cannot match."""
        return _check_route(Route.parse(text), profile)

    def narrowing_host(text: str) -> str | None:
        """Return a warning if a rule's host is a bad glob or is outside the profile's hosts."""
        return _check_host_glob(text) or _check_host_is_covered(text, profile)

    def host(text: str) -> str | None:
        """Return a warning if a profile's host is also in `except_hosts`, or has a placeholder."""
        name, slash, path = text.partition("/")
        if "*" not in name and any_glob(profile.layers[0].except_hosts, _url.split(name).host):
            return "is also left out by except_hosts; narrow that"
        if placeholder := re.search(_PLACEHOLDER, slash + path):
            start = (slash + path)[: placeholder.start()].rpartition("/")[0]
            return f"has a placeholder, which is taken literally; write {name + start!r}"
        return None

    yield top, "hosts", host
    yield top, "except_hosts", _check_host_glob
    yield top, "paths", route
    yield from (
        (top, key, _check_id_or_wait if "_" in key else _check_location) for key in _LOCATION_KEYS
    )
    details, resend = top.table("details"), top.table("resend")
    yield from ((details, key, _check_detail_location) for key in details.data)
    yield from ((resend, key, route) for key in resend.data if key.endswith("_routes"))
    tables = [each for key in ("rules", "success_errors", "batches") for each in top.tables(key)]
    for table in (*tables, *resend.tables("refusals"), *resend.tables("minimum_waits")):
        yield from ((table, "routes", route), (table, "hosts", narrowing_host))
        yield from ((table, "code", _check_code), (table, "secondary_codes", _check_code))
        yield from ((table, key, _check_phrase) for key in table.data if key.endswith("_contains"))
        yield from ((table, key, _check_location) for key in ("when", "data"))
        yield from ((table, key, _check_body_path) for key in ("items", "failures", "successes"))
        item, where = table.table("item"), table.table("where")
        yield from ((item, key, _check_body_path) for key in item.data)
        yield from ((where, key, _check_phrase) for key in where.data)


def _checks_of_keys(top: TomlTable) -> Iterator[tuple[TomlTable, str, str, _Check]]:
    """Yield each key of `codes` and of a rule's `where` as (table, field, key, check)."""
    yield from ((top, "codes", code, _check_code) for code in top.table("codes").data)
    for rule in top.tables("rules"):
        yield from ((rule, "where", key, _check_location) for key in rule.table("where").data)


def _check_characters(text: str) -> str | None:
    """Return a warning if `text` has an invisible or look-alike character, as from pasting."""
    for char in text:
        is_odd_space = char != " " and unicodedata.category(char) in ("Zs", "Cf", "Cc")
        if is_odd_space or char in "\u2010\u2011" or "\uff21" <= char <= "\uff5a":
            name = unicodedata.name(char, "control character").lower()
            return f"has a {name} (U+{ord(char):04X}) in it; type it again"
    return None


def _check_route(route: Route, profile: Profile) -> str | None:
    """Return a warning, with a correction, if `route` cannot match the profile's requests.

    It finds misspelt methods, placeholders, regular expressions, a host or query in the path, and a
    missing path prefix.
    """
    for method in sorted(route.methods.difference(_METHODS)):
        if method in ("ANY", "ALL"):
            return f"names no HTTP method; write {str(route._replace(methods=frozenset()))!r}"
        if close := get_close_matches(method, _METHODS, 1, 0.75):
            return f"names no HTTP method; did you mean {close[0]}?"
    for condition in route.conditions:
        if condition.part == "host" and (fault := _check_host_glob(condition.value)):
            return f"has a host condition that {fault}"
        if re.search(_PLACEHOLDER, condition.value):
            return f"has a placeholder; write {str(condition._replace(value='*'))!r} for any value"
    path, causes = route.path, []
    start, _, query = path.partition("?")
    if "=" in query:
        pairs = (re.sub(_PLACEHOLDER, "*", pair).removesuffix("=*") for pair in query.split("&"))
        path, query = start, "".join(f" query:{pair}" for pair in pairs)
        causes.append("a query, which is no part of the path")
    else:
        query = ""
    if found := re.search(_ALTERNATIVES, re.sub(_REGEX, "*", path)):
        first = re.split("[|,]", found[1] or found[2])[0]
        path = re.sub(_REGEX, "*", path).replace(found[0], first)
        causes.append("alternatives, which need a route each")
    hosts = "|".join(re.escape(pattern.host) for pattern in profile.hosts) or "(?!)"
    for cause, pattern, replacement in (
        (
            "a regular expression, where a glob is expected",
            rf"\(?(?:\?P?<\w+>)?(?:{_REGEX})\)?",
            "*",
        ),
        ("an anchor, though the whole path is always matched", r"\$$", ""),
        ("a placeholder, which is taken literally", _PLACEHOLDER, "*"),
        ("a host, which is no part of the path", rf"^/(?:https?:/)?/?(?:{hosts})(?=/)", ""),
        ("a fragment, which is never sent", "#.*", ""),
    ):
        path, count = re.subn(pattern, replacement, path)
        causes += [cause] if count else []
    if not path.isascii():
        path = quote(path, safe="/*?[]:$@!=,()'%")
        causes.append("letters that are sent percent-encoded")
    prefixes = [pattern.prefix for pattern in profile.hosts]
    literal = re.split(r"[*?\[]", path)[0]
    if prefixes and not any(literal.startswith(p) or p.startswith(literal) for p in prefixes):
        path = prefixes[0] + path
        causes.append(f"no {prefixes[0]} at its start, though it is matched against the whole path")
    better = str(route._replace(path=path)) + query
    return f"has {causes[0]}; write {better!r}" if causes else None


def _check_host_glob(text: str) -> str | None:
    """Return a warning if a host glob has a scheme, port, path, placeholder or regex syntax."""
    host = re.sub(r"^\w+://|(?<!:):[0-9]+(?:/.*)?$|/.*", "", text.strip())
    glob = re.sub(rf"{_PLACEHOLDER}|^(?=\.)", "*", re.sub(r"^\^|\$$|\\|^\.(?=\*)", "", host))
    return None if glob == text else f"is matched as a glob against the host alone; write {glob!r}"


def _check_host_is_covered(glob: str, profile: Profile) -> str | None:
    """Return a warning if a rule's host `glob` matches none of the profile's hosts."""
    hosts = [pattern.host for pattern in profile.hosts]
    if not hosts or any("*" in host or fnmatchcase(host, glob.lower()) for host in hosts):
        return None
    return f"matches none of the profile's hosts; add it there, or write {hosts[0]!r}"


def _check_id_or_wait(text: str) -> str | None:
    """Check the location of a request id or a wait like `_check_location`, but more strictly.

    These are usually headers, so any name with a hyphen is taken to lack `header:`.
    """
    return _header_advice(text) if re.fullmatch(r"\w+(-\w+)+", text) else _check_location(text)


def _check_location(text: str) -> str | None:
    """Return a warning if a location is a header without `header:`, or a bad path in the body."""
    if text.lower().startswith("header:"):
        return None
    if named := re.fullmatch(r"(?i)(?:response\.)?(?:headers?[ .:/=]+)([\w-]+)", text):
        # A JSON body may well have a `header` object, but its keys seldom have hyphens.
        is_key = text.startswith("header.") and "-" not in text
        return None if is_key else _header_advice(named[1])
    if re.fullmatch(r"(?i:x)-[\w-]+|[A-Z]\w*(-\w+)+", text):
        return _header_advice(text)
    if "*" in text.split("."):
        path = ".".join(step for step in text.split(".") if step != "*")
        return f"has a *, which is taken literally; {path!r} looks in each item of a list"
    return _check_body_path(text)


def _check_detail_location(text: str) -> str | None:
    """Check a location under `[details]`, where a final `.*` is valid and joins a list."""
    return _check_location(text.removesuffix(".*"))


def _header_advice(name: str) -> str:
    """Return the warning for a header's name that was written without `header:`."""
    return f"is looked for in the body; for a header, write 'header:{name}'"


def _check_body_path(text: str) -> str | None:
    """Return a warning unless `text` is one dotted path that starts inside the body."""
    if len(several := re.split(r" *(?:,|\|+| or ) *", text)) > 1:
        return f"is taken for one path; write a list, {several!r}"
    if start := re.match(r"(?:response\.)?(?:body|json)[.:] ?(?=.)", text):
        rest = text[start.end() :]
        return f"needs a key of that name; paths start inside the body, as {rest!r} does"
    if "://" in text:  # Some vendors use a URL as a key.
        return None
    path = re.sub(r" ?(?:/+@?|->|>|::) ?| ?\. ?", ".", text.strip())
    path = re.sub(r"(?i)(?<![^.])(?:soap[\w-]*|env|s|ns[0-9]*):", "", path)
    if path == text:
        return None
    return f"is not how a path is written; write {path.strip('.')!r}"


def _check_code(text: str) -> str | None:
    """Return a warning if an error code has outer spaces, or is a pattern or a list."""
    if text != text.strip():
        return f"has a space at one end; write {text.strip()!r}"
    if re.fullmatch("(?i)[45]xx", text):
        return "is no code; list the statuses in a rule's `status`"
    if re.search(r"[*|]|^\^|\w, ?\w+$", text):
        return "is compared exactly; list each code, or match a part of it with a rule's `where`"
    return None


def _check_phrase(text: str) -> str | None:
    """Return a warning if a phrase, which is matched literally, has wildcards or regex syntax."""
    if not re.search(r"\.[*+]|\\[dsw]|^[\^*%]|\w[*$]$|\w ?\* ?\w|\w\|\w|\{\w*\}", text):
        return None
    return "is looked for as plain text, anywhere; leave out wildcards, and list alternatives"


def _hides(earlier: Rule, later: Rule) -> bool:
    """Return True if `earlier` matches all that `later` does, and leaves it nothing to decide."""
    if later.ruling is not None and earlier.ruling is None:
        return False
    if later.is_expected is not None and earlier.is_expected is None:
        return False
    return set(earlier.where) <= set(later.where) and all(
        not wide or (bool(narrow) and set(narrow) <= set(wide))
        for wide, narrow in (
            (earlier.statuses, later.statuses),
            (earlier.codes, later.codes),
            (earlier.phrases, later.phrases),
            (earlier.routes, later.routes),
            (earlier.hosts, later.hosts),
        )
    )
