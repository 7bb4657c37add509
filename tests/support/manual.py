"""The README and the pages of the manual."""

import re

from .processes import ROOT

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


def page(name):
    return (ROOT / "docs" / name).read_text("utf-8")


def blocks(language):
    """Each code block in this language, with its page's name."""
    pattern = rf"(?ms)^```{language}\n(.*?)^```"
    return [(f.name, code) for f in PAGES for code in re.findall(pattern, f.read_text("utf-8"))]


def block(language, containing):
    """Return the one code block in this language that contains this text."""
    [code] = [code for _, code in blocks(language) if containing in code]
    return code
