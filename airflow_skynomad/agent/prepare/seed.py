"""This module fills the checkpoint directory from `resume_from`, if the job has not saved yet."""

from __future__ import annotations

import shutil
from collections.abc import Collection

from airflow_skynomad.agent.disk import Disk
from airflow_skynomad.agent.ends import End
from airflow_skynomad.agent.protocol import SEED_INPUT, Orders, Stage
from airflow_skynomad.checkpoints.manifest import Corrupt
from airflow_skynomad.checkpoints.restore import restore_union
from airflow_skynomad.checkpoints.store import Store
from airflow_skynomad.checkpoints.tree import scan


def has_seed(orders: Orders) -> bool:
    """Return whether the orders give the job `resume_from` files to start with."""
    return bool(orders.seed) or SEED_INPUT in orders.program.inputs


def restore_seed(store: Store, orders: Orders, disk: Disk, rank: int) -> Collection[str]:
    """Restore the `resume_from` files, and return the paths that this node must save.

    Call this once the inputs have arrived.
    """
    shutil.rmtree(disk.state)
    if not orders.seed:
        disk.state.mkdir()
        (disk.inputs / SEED_INPUT).rename(disk.checkpoint)
        for path in disk.checkpoint.rglob("*"):
            path.chmod(path.stat().st_mode | 0o200)
        return () if rank else scan(disk.state).keys()
    ours = orders.seed[rank : rank + 1]
    try:
        manifests = restore_union(store, [*ours, *orders.seed], disk.state)
    except Corrupt as error:  # Another machine would get the same damaged copy.
        why = f"the copy of resume_from is damaged ({error}), and a retry copies it again"
        raise End(Stage.FAILED, why) from None
    return manifests[0].entries.keys() if ours else ()
