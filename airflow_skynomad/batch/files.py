"""This module finds the objects that a batch's `files` argument refers to."""

from __future__ import annotations

import os.path
from collections.abc import Sequence
from typing import NamedTuple
from urllib.parse import unquote

from airflow_skynomad.checkpoints.store import Entry, Store, is_inside
from airflow_skynomad.errors import BadArgument, SkyNomadError
from airflow_skynomad.limits import BATCH_FILES, shown
from airflow_skynomad.policy.model import Region
from airflow_skynomad.scheduler.storage.input_files import NoFiles, list_input
from airflow_skynomad.scheduler.storage.shards.assignments import as_they_are_now
from airflow_skynomad.scheduler.storage.shards.finished import root_of
from airflow_skynomad.scheduler.world import Fleet

LOOKED_UP_ALONE = 5000
"""Up to this many URLs are looked up one by one. For more, their common prefix is listed."""


class Found(NamedTuple):
    """This holds the files that a batch's `files` argument matched, and the bucket they are in."""

    store: Store
    region: Region
    url: str
    """This is the folder or pattern that was given, or the common folder of a list of URLs."""
    files: list[Entry]
    """The files are sorted by key."""


def find_files(
    fleet: Fleet, files: str | Sequence[str], output_url: str | None, *, may_be_empty: bool
) -> Found | None:
    """Return the files that a URL or a list of URLs refers to, or None if there are none.

    A folder or a pattern never matches the batch's own results.
    """
    if not files:
        return None
    try:
        found = _by_url(fleet, files) if isinstance(files, str) else _of_a_list(fleet, files)
    except NoFiles:
        if may_be_empty:
            return None
        raise
    except SkyNomadError:
        raise
    except Exception as error:
        raise SkyNomadError(f"files={shown(files)} cannot be read: {error}") from error
    root, results = root_of(found.store.url), root_of(output_url or found.store.url)
    if (
        results.startswith(root)
        and (inside := results.removeprefix(root))
        and isinstance(files, str)
    ):
        return found._replace(files=[e for e in found.files if not e.key.startswith(inside)])
    return found


def _by_url(fleet: Fleet, url: str) -> Found:
    cloud, _ = fleet.open("files", url)
    store, files = list_input("files", url, lambda each: fleet.open("files", each)[1], BATCH_FILES)
    if len(files) == 1:  # An object that was named has come without its version.
        files = as_they_are_now(store, files)
    return Found(store, cloud.locate(url), url, files)


def _of_a_list(fleet: Fleet, urls: Sequence[str]) -> Found:
    """Look up a list of URLs. Keys start at the bucket's root, so no path depends on the others."""
    scheme, _, rest = urls[0].partition("://")
    top = f"{scheme}://{rest.partition('/')[0]}/"
    if stranger := next((url for url in urls if not url.startswith(top)), None):
        raise BadArgument(
            f"files has {shown(stranger)}, which is not in {top}. Use a batch for each bucket."
        )
    cloud, store = fleet.open("files", top)
    keys = {url.removeprefix(top) for url in urls}
    keys = set(map(unquote, keys)) if scheme == "file" else keys
    if odd := [key for key in keys if not is_inside(key)]:
        raise BadArgument(f"files has {shown(top + odd[0])}, which is not the URL of a file.")
    shared = os.path.commonprefix(list(keys))  # noqa: RUF071
    if len(keys) <= LOOKED_UP_ALONE:
        files = as_they_are_now(store, [Entry(key, 0) for key in keys])
    else:
        files = [entry for entry in store.list(shared) if entry.key in keys]
    if absent := sorted(keys.difference(file.key for file in files)):
        more = f", and {len(absent) - 1:,} more like it" if absent[1:] else ""
        raise BadArgument(f"files has {shown(top + absent[0])}, which does not exist{more}.")
    url = top + shared.rpartition("/")[0]
    return Found(store, cloud.locate(url), url, sorted(files, key=lambda file: file.key))
