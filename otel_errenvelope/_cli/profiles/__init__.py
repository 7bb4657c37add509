"""Runs `otel-errenvelope vendors`, which lists profiles, and `check`, which validates them."""

from __future__ import annotations

import re
from argparse import Namespace
from contextlib import suppress
from pathlib import Path
from typing import Any

from ..._decoding import hooks
from ..._profiles.discovery import files_in
from ..._profiles.registry import Registry
from ..._profiles.schema import Batch, ErrorPattern, Profile, Rule, Ruling
from ..._text import decode_file
from ..output import BadInput, Report, columns, settings_with
from . import dead_entries

_PASTE_DAMAGE = {
    r"^\s*(?:```|~~~|>)": "Markdown's code fence or quote mark; remove it",
    r"[\xa0\u2000-\u200f\u202f\u2060\u3000\ufeff]": "a no-break or invisible space; type it again",
    r"[\u2018-\u201f]": "curly quotes; use straight ones",
}


def vendors(arguments: Namespace) -> Report:
    """List all profiles or, given a name, one profile's hosts, codes, rules and batches."""
    registry = settings_with(arguments.profiles).registry
    if arguments.name is None:
        found = [_describe(registry.find(name)) for name in registry.names()]
        rows = [(each["name"], len(each["codes"]), _hosts_cell(each)) for each in found]
        return Report(found, columns([("NAME", "CODES", "HOSTS"), *rows]))
    profile = profile_named(registry, arguments.name)
    described = _describe(profile)
    facts = ("name", "aliases", "extends", "hosts", "response_headers", "paths", "sdk_modules")
    lines = columns([(key, described[key]) for key in facts if described[key]])
    lines += [f"source {source}" for source in described["sources"]]
    for title, entries in (("CODE", described["codes"]), ("RULE, TRIED FIRST", described["rules"])):
        if entries:
            table = [
                (
                    entry + (" (expected)" if verdict.get("expected") else ""),
                    verdict["category"],
                    verdict["retryable"],
                )
                for entry, verdict in entries.items()
            ]
            lines += ["", *columns([(title, "CATEGORY", "RETRYABLE"), *table])]
    if resend := [(key, item) for key, items in described["resend"].items() for item in items]:
        lines += ["", *columns([("RESEND RULE", "VALUE"), *resend])]
    if profile.batches:
        described["batches"] = [_describe_batch(batch) for batch in profile.batches]
        rows_of_batches = [
            (where, ", ".join(each["hosts"]), ", ".join(each["outcomes"]))
            for each in described["batches"]
            for where in (*each["routes"], *each["operations"])
        ]
        lines += ["", *columns([("BATCH", "HOSTS", "OUTCOMES IN"), *rows_of_batches])]
    return Report(described, lines)


def profile_named(registry: Registry, name: str) -> Profile:
    """Return the profile with this name or alias, or raise `BadInput`.

    The message suggests another name only if that is very close, since most vendors have no
    profile.
    """
    with suppress(ValueError):
        return registry.resolve(name)
    suggested = _suggest_name(registry, name.strip().lower())
    raise BadInput(
        f"no profile is named {name!r}; "
        + (f"did you mean {suggested!r}? Otherwise " if suggested else "")
        + "the general rules apply to its errors, as they do for most vendors. "
        "`otel-errenvelope explain` shows what they make of a response"
    )


def _suggest_name(registry: Registry, name: str) -> str | None:
    """Return the profile or alias that `name` is a host, misspelling or part of, or `None`."""
    if "." in name and (profile := registry.origin(name).profile(name)):
        return profile.name
    profiles = filter(None, map(registry.get, registry.names()))
    known = [*registry.names(), *(alias for each in profiles for alias in each.aliases)]
    words = re.findall("[a-z0-9]+", name)
    letters = "".join(words)
    distance, nearest = min(
        ((_edit_distance(letters, re.sub("[-_]", "", each)), each) for each in known),
        default=(0, None),
    )
    # Many short names are one letter apart, such as `sms` and `sns`.
    if distance <= (2 if len(letters) >= 8 else 1 if len(letters) >= 4 else 0):
        return nearest
    begun = (each for each in known if len(letters) >= 4 and each.startswith(letters))
    reordered = (each for each in known if sorted(each) == sorted(letters) and distance == 1)
    return next(iter([*(word for word in words if word in known), *begun, *reordered]), None)


def _edit_distance(typed: str, name: str) -> int:
    """Count the letters of `typed` that are missing, added, wrong, or swapped, against `name`."""
    rows = [list(range(len(name) + 1))]
    for i, letter in enumerate(typed[:64], 1):
        row = [i]
        for j, other in enumerate(name, 1):
            cost = min(rows[-1][j] + 1, row[-1] + 1, rows[-1][j - 1] + (letter != other))
            if i > 1 and j > 1 and typed[i - 2 : i] == other + name[j - 2]:
                cost = min(cost, rows[-2][j - 2] + 1)
            row.append(cost)
        rows.append(row)
    return rows[-1][-1]


def check(arguments: Namespace) -> Report:
    """Validate the user's profile files. The exit code is 1 for a mistake, but 0 for warnings."""
    files = [file for path in arguments.paths for file in _profile_files(Path(path))]
    mistakes: list[str] = []
    warnings: list[str] = []
    valid = []
    profiles = Registry(files, mistakes.append).own.values()
    mistakes = [mistake + _paste_damage_hint(mistake, files) for mistake in mistakes]
    for profile in profiles:
        warnings += dead_entries.find(profile)
        try:
            if profile.hook is not None:
                hooks.resolve(profile.hook)
        except Exception as error:
            cause = f"{type(error).__name__}: {error}; is its folder on PYTHONPATH?"
            mistakes.append(f"{profile.file}: hook: {cause}")
        else:
            valid.append({"file": profile.file, **_describe(profile)})
    lines = [
        f"ok: {each['file']}: profile {each['name']}, {len(each['codes'])} codes, "
        + (f"for {_first_three(each['hosts'])}" if each["hosts"] else "no hosts of its own")
        for each in valid
    ]
    lines += [f"warning: {warning}" for warning in warnings]
    lines += [f"mistake: {mistake}" for mistake in mistakes]
    data = {"profiles": valid, "mistakes": mistakes, **({"warnings": warnings} if warnings else {})}
    return Report(data, lines, 1 if mistakes else 0)


def _paste_damage_hint(mistake: str, files: list[Path]) -> str:
    """Return a suffix for a TOML syntax error whose line has paste damage, or else "".

    The parser names the line, but not a cause such as an invisible space or a curly quote.
    """
    for file in files:
        if found := re.match(rf"{re.escape(str(file))}: not valid TOML.*at line (\d+)", mistake):
            lines = re.split(r"\r\n?|\n", decode_file(file.read_bytes()))
            for pattern, advice in _PASTE_DAMAGE.items():
                if re.search(pattern, lines[int(found[1]) - 1]):
                    return f"; that line has {advice}"
    return ""


def _profile_files(path: Path) -> list[Path]:
    """List the profile files that a file or folder stands for. Raise `BadInput` if it has none."""
    try:
        path.stat()
        files = files_in(path)
    except OSError as error:
        raise BadInput(f"{path}: {error.strerror}") from None
    if not files:
        raise BadInput(f"{path}: there is no .toml file in this folder")
    return files


def _describe(profile: Profile) -> dict[str, Any]:
    """Return a profile's facts as JSON data."""
    return {
        "name": profile.name,
        "aliases": list(profile.aliases),
        "extends": profile.extends,
        "hosts": [str(host) for host in profile.hosts],
        "response_headers": [
            name if value == "*" else f"{name}={value}" for name, value in profile.response_headers
        ],
        "paths": list(profile.paths),
        "sdk_modules": list(profile.sdk_modules),
        "sources": list(profile.sources),
        "codes": {code: _describe_ruling(ruling) for code, ruling in profile.codes.items()},
        "rules": {rule.description: _describe_rule(rule) for rule in profile.rules},
        "resend": _describe_resend_rules(profile),
    }


def _describe_batch(batch: Batch) -> dict[str, list[str]]:
    """Return a batch's routes, operations and hosts, and the body paths of its outcomes."""
    lists = [*batch.items, *batch.failures] or filter(None, [batch.when])
    return {
        "routes": [str(route) for route in batch.routes],
        "operations": list(batch.operations),
        "hosts": list(batch.hosts),
        "outcomes": [".".join(location.path) or "the whole body" for location in lists],
    }


def _describe_resend_rules(profile: Profile) -> dict[str, list[str]]:
    """Return, as text for each kind of rule, when the profile allows a request to be resent."""
    keyed = [f"{route}: {profile.idempotency_header}" for route in profile.idempotency_routes]
    return {
        "read_only_routes": [str(route) for route in profile.read_only_routes],
        "unsafe_routes": [str(route) for route in profile.unsafe_routes],
        "unsafe_when_refused_routes": [str(route) for route in profile.unsafe_when_refused_routes],
        "idempotency_key": ["is ignored"] if profile.ignores_idempotency_key else keyed,
        "refusals": [
            _describe_error_pattern(refusal.error)
            + (f" on {', '.join(map(str, refusal.routes))}" if refusal.routes else "")
            for refusal in profile.refusals
        ],
        "minimum_waits": [
            f"{wait.seconds:g} s{', doubling,' if wait.doubles else ''} "
            f"after {_describe_error_pattern(wait.error)}"
            for wait in profile.minimum_waits
        ],
    }


def _describe_error_pattern(pattern: ErrorPattern) -> str:
    """Put the conditions of `pattern` into words, such as "status 429 and code busy"."""
    conditions = {
        "status": pattern.statuses,
        "code": pattern.codes,
        "category": pattern.categories,
        "a message with": [repr(phrase) for phrase in pattern.phrases],
        "no message with": [repr(phrase) for phrase in pattern.excluded_phrases],
    }
    given = [f"{key} {' or '.join(map(str, each))}" for key, each in conditions.items() if each]
    return " and ".join(given) or "any error"


def _describe_rule(rule: Rule) -> dict[str, object]:
    """Return the category and retryability that `rule` gives, and `expected` if it sets that."""
    verdict: dict[str, object] = {"category": None, "retryable": None}
    if rule.ruling is not None:
        verdict = _describe_ruling(rule.ruling)
    return verdict if rule.is_expected is None else {**verdict, "expected": rule.is_expected}


def _describe_ruling(ruling: Ruling) -> dict[str, object]:
    """Return the category and retryability of `ruling` as JSON data."""
    return {"category": ruling.category and str(ruling.category), "retryable": ruling.is_retryable}


def _hosts_cell(described: dict[str, Any]) -> str:
    """Return a described profile's first hosts, or else the headers and paths that identify it."""
    if described["hosts"]:
        return _first_three(described["hosts"])
    signs = [*described["response_headers"], *described["paths"]]
    return f"any, known by {_first_three(signs)}" if signs else ""


def _first_three(items: list[str]) -> str:
    """Join the first three items with commas, and add "and N more" for the rest."""
    return ", ".join(items[:3]) + (f" and {len(items) - 3} more" if len(items) > 3 else "")
