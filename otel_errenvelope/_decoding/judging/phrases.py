"""Finds listed phrases in a code or a message, word by word and in linear time.

A list is written as text, with commas between its phrases:

- `key expired/revoked` stands for `key expired` and `key revoked`.
- Case, punctuation and numbers are ignored, so `per second` is found in `PerSecond`, in
  `10/second` and in `per 5 seconds`. A word also matches its plural in -s.
- `^` and `$` stand for the start and the end of the text.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import product
from typing import NamedTuple

# `re` compiles these three on first use, since a profile often leaves them no work.
_WORD = r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|[0-9]+(?:[.,][0-9]+)*|[.;!?](?!\S)|[\n/\u4e00-\u9fff]"
_ADDRESS = r"https?://[^\s\"'\\]*"
_DAY = r"\b24[ -]?(?:h|hrs?|hours?)\b"
# "0" is read as a word, and so is "24 hours". Any other number is passed over.
_NUMBER = re.compile(r"[0-9](?:[.,]?[0-9])*")
_SENTENCE_END = "."
_READ_AS = {"/": "per", "0": "zero", **dict.fromkeys(".;!?\n", _SENTENCE_END)}
# The end of a sentence counts as this many words, so that no pair of phrases spans it.
_SENTENCE_GAP = 16


class Pair(NamedTuple):
    """A phrase of one list and then a phrase of another, with at most `gap` words between."""

    first: str
    second: str
    gap: int


def then(first: str, second: str, gap: int) -> list[Pair]:
    """Return a pattern for a phrase of `first`, then one of `second` within `gap` words."""
    return [Pair(first, second, gap)]


def near(one: str, other: str, gap: int) -> list[Pair]:
    """Return a pattern like that of `then`, with the two phrases in either order."""
    return [Pair(one, other, gap), Pair(other, one, gap)]


class Wording:
    """The ways of saying one thing: lists of phrases, and pairs made by `near` and `then`."""

    def __init__(self, *ways: str | list[Pair], example: str) -> None:
        self.lists = [way for way in ways if isinstance(way, str)]
        self.pairs = [pair for way in ways if not isinstance(way, str) for pair in way]
        #: A text that says it. A test checks that it is found there.
        self.example = example


class Reader:
    """Looks for many wordings in one pass over a text.

    `compounds` lists terms of two words that count as one, so that neither is found alone:
    a credit card is not credit.
    """

    def __init__(self, wordings: Iterable[Wording], compounds: str) -> None:
        self._compounds = {(first, second) for first, second in _phrases_in(compounds)}
        self._said_by: dict[str, list[Wording]] = {}
        self._pairs_from: dict[str, list[tuple[Pair, Wording]]] = {}
        lists = set()
        for wording in wordings:
            lists.update(wording.lists)
            for listed in wording.lists:
                self._said_by.setdefault(listed, []).append(wording)
            for pair in wording.pairs:
                lists.update((pair.first, pair.second))
                self._pairs_from.setdefault(pair.first, []).append((pair, wording))

        known = {word for compound in self._compounds for word in compound}
        self._starting_with: dict[str, list[tuple[list[str], str]]] = {}
        for listed in lists:
            for phrase in _phrases_in(listed):
                known.update(phrase)
                words = self._joined(phrase)
                self._starting_with.setdefault(words[0], []).append((words, listed))
        self._read_as = {f"{word}s": word for word in known if f"{word}s" not in known} | _READ_AS

    def read(self, text: str) -> frozenset[Wording]:
        """Return the wordings that occur in `text`."""
        words = self._words(text)
        # For each list, one bit per position at which one of its phrases starts, or ends.
        starts: dict[str, int] = {}
        ends: dict[str, int] = {}
        skipped = 0
        for index, word in enumerate(words):
            if word == _SENTENCE_END:
                skipped += _SENTENCE_GAP
            for phrase, listed in self._starting_with.get(word, ()):
                length = len(phrase)
                if words[index : index + length] == phrase:
                    starts[listed] = starts.get(listed, 0) | 1 << (index + skipped)
                    ends[listed] = ends.get(listed, 0) | 1 << (index + skipped + length)

        found: list[Wording] = []
        for listed, end in ends.items():
            found += self._said_by.get(listed, ())
            for (_, second, gap), wording in self._pairs_from.get(listed, ()):
                if second in starts and any(end << by & starts[second] for by in range(gap + 1)):
                    found.append(wording)
        return frozenset(found)

    def _words(self, text: str) -> list[str]:
        """Split `text` into normalised words between `^` and `$`, without URLs and most numbers."""
        text = re.sub(_DAY, "day", re.sub(_ADDRESS, " ", text))
        text = text.replace("\u2019", "'").replace("an't", "annot").replace("n't", " not")
        # A gateway may quote the JSON that it received, escapes and all.
        spelled = " ".join(re.findall(_WORD, text.replace("\\n", "\n").rstrip(". !\n"))).lower()
        words = [self._read_as.get(word, word) for word in spelled.split(" ")]
        return self._joined(["^", *(word for word in words if not word[:1].isdigit()), "$"])

    def _joined(self, words: Sequence[str]) -> list[str]:
        """Return `words` with each two-word compound, such as "credit card", as one item."""
        joined: list[str] = []
        for word in words:
            if joined and (joined[-1], word) in self._compounds:
                joined[-1] += f" {word}"
            else:
                joined.append(word)
        return joined


def without_numbers(text: str) -> str:
    """Replace each number except 0 and 24 with 1, so that similar messages share a cache key.

    `Reader` ignores all other numbers, so it finds the same wordings in the result.
    """
    return _NUMBER.sub(_plain_number, text)


def _plain_number(number: re.Match[str]) -> str:
    return number[0] if number[0] in ("0", "24") else "1"


def _phrases_in(listed: str) -> Iterator[Sequence[str]]:
    """Yield the words of each phrase in a comma-separated list, expanding `a/b` alternatives."""
    for phrase in listed.split(","):
        if not phrase.isascii():
            yield list(phrase.strip())  # Chinese has no spaces, so each character is a word
        else:
            yield from product(*(word.split("/") for word in phrase.split()))
