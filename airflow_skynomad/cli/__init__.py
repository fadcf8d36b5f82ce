"""This package is the `skynomad` command. Subcommands delay heavy imports until they run."""

from __future__ import annotations

import argparse
import os
import sys
from collections.abc import Sequence
from importlib import import_module

from airflow_skynomad import __version__
from airflow_skynomad.errors import BadArgument, SkyNomadError

# Each command is a module here with `configure(parser)` and `run(arguments) -> exit code`. The
# module's docstring is its help: a summary line, and then examples.
COMMANDS = (
    "setup",
    "doctor",
    "plan",
    "record",
    "run",
    "fetch",
    "jobs",
    "logs",
    "report",
    "cleanup",
    "simulate",
    "sweep",
)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the subcommand that `argv` names, and return its exit code."""
    parser = argparse.ArgumentParser(
        prog="skynomad",
        description="Set up, check, plan, run and simulate SkyNomad jobs.",
        epilog="Exit codes: 0 all is well, 1 something failed or needs mending, 2 bad input.",
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name in COMMANDS:
        module = import_module(f"{__name__}.{name}")
        summary, _, example = (module.__doc__ or "").partition("\n\n")
        command = commands.add_parser(
            name,
            help=summary,
            description=summary,
            epilog=example,
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )
        module.configure(command)
        command.set_defaults(run=module.run)
    words = list(sys.argv[1:] if argv is None else argv)
    if words[:1] == ["fetch"]:  # Otherwise argparse allows no flag between its two positionals.
        arguments = commands.choices["fetch"].parse_intermixed_args(words[1:])
    else:
        arguments = parser.parse_args(words)
    try:
        return int(arguments.run(arguments))
    except SkyNomadError as error:
        print(f"skynomad: {error}", file=sys.stderr)
        return 2 if isinstance(error, BadArgument) else 1
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
