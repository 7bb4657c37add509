"""Parses the arguments of the `otel-errenvelope` command, and runs a subcommand."""

from __future__ import annotations

import argparse
import os
import sys
from collections.abc import Sequence
from typing import NoReturn

from .._text import printable
from .._version import __version__
from . import doctor, explain, profiles
from .output import BAD_INPUT, BadInput, Report, complain, show


class _Parser(argparse.ArgumentParser):
    """An `ArgumentParser` that escapes control characters in its error messages."""

    def error(self, message: str) -> NoReturn:
        super().error(printable(message))


def main(argv: Sequence[str] | None = None) -> int:
    """Run the subcommand that `argv` names, print its report, and return the exit code."""
    arguments = _parser().parse_args(argv)
    try:
        report = arguments.run(arguments)
        show(report, as_json=getattr(arguments, "json", False))
    except BadInput as error:
        complain(str(error))
        return BAD_INPUT
    except BrokenPipeError:  # as under `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except KeyboardInterrupt:
        return 130
    return int(report.exit_code)


def _run_report(arguments: argparse.Namespace) -> Report:
    """Import and run the `report` subcommand."""
    from . import report  # The other commands should not wait for SQLite and an HTTP client.

    return report.run(arguments)


def _parser() -> argparse.ArgumentParser:
    """Build the parser. Each subcommand sets `run` to the function that carries it out."""
    common = _Parser(add_help=False)
    common.add_argument("--json", action="store_true", default=argparse.SUPPRESS, help="print JSON")
    profiles_option = _Parser(add_help=False)
    profiles_option.add_argument(
        "--profiles", action="append", metavar="PATH", help="your own profile file or folder"
    )
    parser = _Parser(
        prog="otel-errenvelope",
        description="Decode and add up vendors' errors, and check profiles and the installation.",
        epilog="Every command exits with 2 on bad arguments or input.",
        parents=[common],
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, about: str, exits: str, *more: _Parser) -> argparse.ArgumentParser:
        """Add a subcommand. `exits` ends its help, and `more` are parsers with shared options."""
        return commands.add_parser(
            name, help=about, description=about, epilog=exits, parents=[common, *more]
        )

    sub = command(
        "explain",
        "decode a response saved by curl, a HAR file or a VCR cassette",
        "Exits with 0 if the response, or any entry, is an error, and with 1 if none is.",
        profiles_option,
    )
    sub.add_argument("file", nargs="?", metavar="FILE", help="default, or -: standard input")
    sub.add_argument("--status", type=int, help="the HTTP status, for a bare body")
    sub.add_argument("--url", help="the URL that was called; it picks the profile")
    sub.add_argument("--vendor", metavar="NAME", help="use this profile, whatever the URL")
    sub.set_defaults(run=explain.run)

    sub = command(
        "report",
        "add up exported spans: which vendor is failing, and whose fault it is",
        "It reads Jaeger, and the JSON of OTLP, Jaeger, Tempo, Zipkin and the console exporter.",
        profiles_option,
    )
    sub.add_argument(
        "sources",
        nargs="*",
        metavar="SOURCE",
        help="Jaeger's URL or a file; default, or -: standard input",
    )
    sub.add_argument("--support", metavar="VENDOR", help="print Markdown for this vendor's support")
    sub.add_argument(
        "--by",
        metavar="KEY",
        help="break each vendor down by endpoint, or by an attribute such as http.route",
    )
    sub.add_argument("--service", metavar="NAME", help="only this service; Jaeger needs one")
    sub.add_argument(
        "--since", metavar="WHEN", help="such as 30m, 2d or 2026-12-01T03:00Z; for Jaeger, 1h"
    )
    sub.add_argument("--until", metavar="WHEN", help="only calls that began before this")
    sub.add_argument(
        "--limit", type=int, metavar="N", help="the most traces to ask Jaeger for; default: 1000"
    )
    sub.set_defaults(run=_run_report)

    sub = command("vendors", "list the profiles, or one profile's codes", "", profiles_option)
    sub.add_argument("name", nargs="?", metavar="NAME", help="a profile, or a product such as s3")
    sub.set_defaults(run=profiles.vendors)

    sub = command(
        "check",
        "validate your own profiles",
        "Exits with 1 if one has a mistake. Warnings do not count.",
    )
    sub.add_argument("paths", nargs="+", metavar="PATH", help="a profile file or a folder of them")
    sub.set_defaults(run=profiles.check)

    sub = command("doctor", "find out why spans lack error.code", "Exits with 1 on a problem.")
    sub.set_defaults(run=doctor.run)
    return parser
