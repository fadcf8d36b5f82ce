"""This module tells a shard's new machine which files are left to do. Every call blocks."""

from __future__ import annotations

from collections.abc import Sequence

from airflow_skynomad.agent.protocol import Mailbox
from airflow_skynomad.agent.shard.records import Assignment, unpack
from airflow_skynomad.checkpoints.manifest import Corrupt
from airflow_skynomad.checkpoints.parallel import for_each_object
from airflow_skynomad.checkpoints.records import encode
from airflow_skynomad.checkpoints.store import Entry, Store
from airflow_skynomad.errors import BadArgument
from airflow_skynomad.scheduler.state.inputs import Listing
from airflow_skynomad.scheduler.storage import listings


def assign(home: Store, whole: Listing, done: str, target: Store, mailbox: Mailbox) -> list[Entry]:
    """Write the list of unfinished files to the machine's mailbox, and return those files."""
    try:
        files, finished = list(listings.read_all(home, whole)), unpack(done)
    except Corrupt as error:
        raise BadArgument(
            f"The shard cannot go on, because {error}. Clear the batch's split task, which keeps "
            "what has been delivered."
        ) from None
    pending = {file.key: index for index, file in enumerate(files) if index not in finished}
    target.put(mailbox.assignment, encode(Assignment(pending, done)))
    return [file for file in files if file.key in pending]


def as_they_are_now(source: Store, files: Sequence[Entry]) -> list[Entry]:
    """Look each file up again, and leave out those that have gone."""
    found: dict[str, Entry] = {}

    def look_up(file: Entry) -> None:
        found.update((each.key, each) for each in source.list(file.key) if each.key == file.key)

    for_each_object(look_up, files, lambda _: 0)
    return [found[file.key] for file in files if file.key in found]
