"""Removes from a message what it only quotes: the caller's input, and lists of allowed values."""

from __future__ import annotations

import re

# `re` compiles these on first use, since a profile often leaves them no work.
_QUOTED = (
    # A gateway passes on its provider's error as JSON. That message is a statement, and stays.
    r"(?P<relayed>(?:[\"'](?:message|msg|error|code|detail)\\?[\"']|\bmessage) ?[:=] ?"
    r"\\?(?P<mark>[\"']).*?(?:(?P=mark)(?!\w)|$))"
    r"|(?<!\w)(?P<open>[\"'`])(?![{\[\s:,}]).{1,200}?(?P=open)(?!\w)"
    r"|[\u2018\u201c].{1,200}?[\u2019\u201d](?!\w)"
    r"|(?<=\w )\[[\w.-]{1,200}\]"
)
_ITEM = r"[\w./-]{1,64}"
_CONSTANT = r"\b[A-Z][A-Z0-9_]{2,63}\b"
_OR = r"(?:,? or |,? and | ?[,|] ?)"
_CHOICES = (
    # What follows "must be one of" or "valid values are", to the end of the sentence or the column.
    r"(?P<lead>(?i:\b(?:(?:be|not|expected|expecting|use) (?:one of|any of|either|in(?=[: ]+[\[(]))"
    r"|one of(?=:| the following)|(?:choose|select|pick) (?:from|one)|options(?::| are)"
    r"|(?<!not )(?:valid|allowed|supported|accepted|acceptable|available|possible|permitted"
    r"|expected)(?:(?: \w{1,20}){0,4}s(?: for \S{1,64})?(?::| are| include)|:))))"
    r"(?::?(?:\n[ \t*-]{0,8}\w[\w./-]*,?(?=\n|$))+|(?:[^.;\n]|\.(?=\S))*)"
    # Or a list that shows by its form that it is one: `[open, declined]`, `OPEN or DECLINED`.
    rf"|[\[({{]{_ITEM}(?: ?[,|] ?{_ITEM})+[\])}}]"
    rf"|(?<![A-Z] ){_CONSTANT}(?:{_OR}{_CONSTANT})+(?! [A-Z]{{2}})"
    # Or bare words that end a sentence: "States: a, b, c", "must be a or b".
    rf"|(?:(?<=: ){_ITEM}{_OR}|(?<=must be |only be )|(?<=should be ))"
    rf"(?:{_ITEM}{_OR}){{1,200}}{_ITEM}(?=[;\n]|(?<=\.) |$)"
)
# A word takes the place of each, so that the words around it do not meet and make a phrase.
_BLANK = " something "


def without_quotations(message: str) -> str:
    """Return `message` with quoted input and lists of allowed values replaced by a neutral word."""
    message = re.sub(_QUOTED, lambda found: found["relayed"] or _BLANK, message)
    return re.sub(_CHOICES, lambda found: (found["lead"] or "") + _BLANK, message)
