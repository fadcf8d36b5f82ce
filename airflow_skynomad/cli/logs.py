"""Print a job's whole log: every try, machine and rank, with the scheduler's own lines.

examples:
  skynomad logs --dag dags/nightly.py --task finetune --follow
  skynomad logs s3://BUCKET/logs/JOB/ --aws-conn-id aws_default
"""

from __future__ import annotations

import argparse
import sys
import time
from collections.abc import Callable, Iterable
from functools import partial
from typing import TYPE_CHECKING, TypeVar

from airflow_skynomad.cli import find
from airflow_skynomad.cli.output import note, printable, printable_line
from airflow_skynomad.errors import BadArgument, SkyNomadError

if TYPE_CHECKING:
    from airflow_skynomad.checkpoints.store import Store
    from airflow_skynomad.scheduler.state.journal import Journal

T = TypeVar("T")

FOLLOW_SECONDS = 5.0


def configure(parser: argparse.ArgumentParser) -> None:
    find.add_flags(parser)
    parser.add_argument(
        "-f", "--follow", action="store_true", help="go on, through retries, until the job ends"
    )


def run(arguments: argparse.Namespace) -> int:
    from airflow_skynomad.scheduler.report.log_files import LogReader

    found = _reading(partial(find.find_job, arguments))
    job, home = found.job, found.home
    reader = LogReader(home, job)

    def read_on() -> Journal:
        journal = load_journal(home, job)
        _print(reader.read_on(journal.log))
        return journal

    journal = _reading(read_on)
    if arguments.follow:
        journal = _follow(journal, read_on)
    return _print_the_rest(journal, found.buckets.open)


def _follow(journal: Journal, read_on: Callable[[], Journal]) -> Journal:
    said = None
    while may_go_on(journal):
        time.sleep(min(FOLLOW_SECONDS, journal.spec.poll_seconds))
        news = "The try has failed. Waiting for Airflow's retry." if journal.is_done else None
        try:
            journal = read_on()
        except (SkyNomadError, BrokenPipeError):
            raise
        except Exception as error:
            news = f"Could not read the log ({type(error).__name__}: {error}). Will try again."
        if news and news != said:
            note(news)
        said = news
    return journal


def may_go_on(journal: Journal) -> bool:
    """Return whether the job is unfinished, or Airflow is going to retry it."""
    from airflow_skynomad.scheduler.job import Result

    has_failed = journal.verdict is not None and journal.verdict.result is Result.FAILED
    return not journal.is_done or (
        has_failed and journal.attempt.number <= journal.attempt.max_tries
    )


def _print_the_rest(journal: Journal, open_bucket: Callable[..., Store]) -> int:
    """Print the output that is still only in the machines' own buckets, and return an exit code."""
    from airflow_skynomad.scheduler.report.log_files import unkept_output

    if not journal.log.url:
        note("An earlier release ran this job, and kept no log of it.")
    code = 0
    for source in journal.log.sources:
        try:
            if source.bucket_url:
                _print(unkept_output(open_bucket(source.bucket_url, region=source.region), source))
        except BrokenPipeError:
            raise
        except Exception as error:
            note(f"The last lines from {source.zone} may be missing: {error}")
            code = 1
    return code


def load_journal(home: Store, job: str) -> Journal:
    """Return a job's journal from its home bucket, or raise `BadArgument` if it is not there."""
    from airflow_skynomad.scheduler.storage.journals import read_journal

    if not (found := read_journal(home, job)):
        raise BadArgument(f"Found no job {job!r} in {home.url}. Clean-up may have removed it.")
    return found[0]


def _reading(read: Callable[[], T]) -> T:
    """Call `read`, and report an unexpected error as a failure to read the log."""
    try:
        return read()
    except (SkyNomadError, BrokenPipeError):
        raise
    except Exception as error:
        raise SkyNomadError(
            printable(f"Could not read the log ({type(error).__name__}: {error}).")
        ) from error


def _print(texts: Iterable[str]) -> None:
    for text in filter(None, texts):
        for line in text.removesuffix("\n").split("\n"):
            print(printable_line(line))
        sys.stdout.flush()
