"""These functions copy a job's results to the user's URL and verify them. Every call blocks."""

from __future__ import annotations

import contextlib
import tempfile
from collections.abc import Mapping
from pathlib import Path
from types import MappingProxyType
from typing import NamedTuple

from airflow_skynomad.agent.protocol import Mailbox
from airflow_skynomad.checkpoints.checksum import Damaged
from airflow_skynomad.checkpoints.files import download_file, upload_file
from airflow_skynomad.checkpoints.manifest import Corrupt
from airflow_skynomad.checkpoints.records import decode
from airflow_skynomad.checkpoints.results import ResultFile, ResultList, checksum_of
from airflow_skynomad.checkpoints.store import CannotCopy, Entry, Missing, Store, is_inside
from airflow_skynomad.policy.model import Region
from airflow_skynomad.scheduler.storage.cpu_share import for_each_paced
from airflow_skynomad.scheduler.world import Fleet, Owed

RELAY_IN_PARALLEL_BYTES = 10**8
MOST_OTHERS = 10_000

Files = Mapping[str, ResultFile]


class NotDelivered(Exception):
    """The results are intact in our bucket, but their copy at the user's URL is not."""


def waiting_results(store: Store, mailbox: Mailbox, owed: Owed) -> Files:
    """Return the results by path, or raise `Corrupt` if they are not as the job left them."""
    prefix = mailbox.results
    found = {entry.key.removeprefix(prefix): entry for entry in store.list(prefix)}
    files = _listed(store, mailbox)
    if files is None:
        if owed is Owed.LISTED:
            raise Corrupt(f"their list {store.url}/{mailbox.result_list(0)} is missing")
        if owed is Owed.SOME and not found:
            raise Corrupt(f"nothing is left in {store.url}/{prefix}")
        files = {path: ResultFile(entry.size, "") for path, entry in found.items()}
    for path, file in files.items():
        # A bucket takes `..` in a key, which a proxy or a later download may resolve.
        if not is_inside(path):
            raise ValueError(f"{path!r} is not a path inside its directory")
        if path not in found:
            raise Corrupt(f"{path!r} is missing from {store.url}/{prefix}")
        if found[path].size != file.size or not _has_checksum(store, found[path], file):
            raise Corrupt(f"{path!r} has changed in {store.url}/{prefix}")
    return files


class Receipt(NamedTuple):
    """A receipt describes a finished delivery, and what else was found at its target."""

    region: Region
    size_bytes: int
    others: list[str]
    """These are up to `MOST_OTHERS` files at the target that are not among the results."""
    unreadable: Exception | None
    """This is the error, if any, that kept the copies from being checked."""


def deliver(
    fleet: Fleet, region: Region, prefix: str, files: Files, url: str, new_names: Mapping[str, str]
) -> Receipt:
    """Copy the results that wait under a prefix of our bucket in `region`, and check the copies."""
    cloud, target = fleet.open_from(region, "output_url", url)
    # The machine is gone by now, so no one else can take them to another cloud.
    is_foreign = not cloud.regions[0].shares_account(region)
    copy_results(fleet.store(region), prefix, target, files, relay=is_foreign, new_names=new_names)
    copies = {new_names.get(path, path): file for path, file in files.items()}
    others, unreadable = check_if_readable(target, copies, is_relayed=is_foreign)
    try:
        where = cloud.locate(url)
    except Exception:  # The right to write to a bucket need not include this.
        where = cloud.regions[0]
    return Receipt(where, sum(file.size for file in files.values()), others, unreadable)


def check_if_readable(
    target: Store, files: Files, *, is_relayed: bool
) -> tuple[list[str], Exception | None]:
    """Check the delivered files. Return the other files there, and any error in reading them."""
    try:
        return check_delivered(target, files, is_relayed=is_relayed), None
    except NotDelivered:
        raise
    except Exception as error:
        return [], error


def copy_results(
    source: Store,
    prefix: str,
    target: Store,
    files: Files,
    *,
    relay: bool,
    new_names: Mapping[str, str] = MappingProxyType({}),
) -> None:
    """Copy results within the cloud if possible, and otherwise through a temporary file."""

    def size_of(path: str) -> int:
        return files[path].size

    def copy(path: str) -> None:
        target.copy_from(source, prefix + path, new_names.get(path, path))

    def pass_on(path: str) -> None:
        with tempfile.TemporaryDirectory(prefix="skynomad-") as folder:
            download_file(source, prefix + path, Path(folder, "object"), size_of(path))
            upload_file(target, Path(folder, "object"), new_names.get(path, path), size_of(path))

    if not relay:
        with contextlib.suppress(CannotCopy):
            return for_each_paced(copy, files, size_of)
    large = {path for path, file in files.items() if file.size > RELAY_IN_PARALLEL_BYTES}
    for_each_paced(pass_on, [path for path in files if path not in large], size_of)
    for path in sorted(large):
        pass_on(path)
    return None


def check_delivered(target: Store, files: Files, *, is_relayed: bool) -> list[str]:
    """Raise `NotDelivered` unless `target` has the files. Return up to `MOST_OTHERS` other files.

    Any other error means that `target` could not be read.
    """
    unseen, others = set(files), list[str]()
    for entry in target.list(""):
        if file := files.get(entry.key):
            unseen.discard(entry.key)
            # An ETag depends on how an object was written, and two clouds share no checksum.
            is_comparable = not (is_relayed or entry.checksum.startswith("etag:"))
            if entry.size != file.size or (
                is_comparable and not _has_checksum(target, entry, file)
            ):
                raise NotDelivered(f"{entry.key!r} differs from what the job wrote")
        elif entry.key and not (entry.key.endswith("/") or entry.key.startswith(".skynomad")):
            others.append(entry.key)
            if len(others) == MOST_OTHERS:
                break

    def look_for(path: str) -> None:
        if target.size(path) != files[path].size:
            raise NotDelivered(f"{path!r} did not arrive whole")

    for_each_paced(look_for, sorted(unseen), lambda _: 0)
    return sorted(others)


def _listed(store: Store, mailbox: Mailbox) -> Files | None:
    """Return the results that a launch's agents listed, or None if they made no list."""

    def read(rank: int) -> ResultList:
        key = mailbox.result_list(rank)
        try:
            return decode(ResultList, store.get(key))
        except (Missing, Damaged) as error:
            what = "missing" if isinstance(error, Missing) else "damaged"
            raise Corrupt(f"their list {store.url}/{key} is {what}") from None

    if store.size(mailbox.result_list(0)) is None:
        return None
    first = read(0)
    lists = [first, *map(read, range(1, first.num_nodes))]
    return {path: file for each in lists for path, file in each.files.items()}


def _has_checksum(store: Store, entry: Entry, file: ResultFile) -> bool:
    return not file.checksum or checksum_of(store, entry) == file.checksum
