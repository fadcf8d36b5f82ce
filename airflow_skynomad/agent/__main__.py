"""Starts the agent: `python -m airflow_skynomad.agent <boot.json> <work dir>`."""

from __future__ import annotations

import os
import signal
import subprocess
import sys
import traceback
from dataclasses import replace
from pathlib import Path

from airflow_skynomad.agent.disk import Disk
from airflow_skynomad.agent.gang.members import NoRankLeft, claim_rank
from airflow_skynomad.agent.lifecycle.launch import Launch
from airflow_skynomad.agent.protocol import Boot
from airflow_skynomad.agent.retrying import RetryingStore
from airflow_skynomad.agent.run.proc import adopt_orphans
from airflow_skynomad.checkpoints.open import open_store
from airflow_skynomad.checkpoints.records import decode


def main() -> None:
    if len(sys.argv) != 3:
        sys.exit("usage: python -m airflow_skynomad.agent <boot.json> <work dir>")
    boot = decode(Boot, Path(sys.argv[1]).read_bytes())
    has_ended_well = False
    adopt_orphans()
    try:
        store = open_store(boot.store_url)
        if boot.rank is None:
            boot = replace(boot, rank=claim_rank(RetryingStore(store, lambda _: None), boot))
        launch = Launch(boot, store, Disk(Path(sys.argv[2]).resolve()))
        # A machine that is shutting down signals its processes.
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, lambda *_: launch.give_notice())
        launch.run()
        has_ended_well = True
    except NoRankLeft as error:
        print(f"This node is not needed: {error}.", flush=True)
        has_ended_well = True
    except BaseException:
        traceback.print_exc()
    finally:
        if boot.power_off:
            subprocess.run(boot.power_off, check=False)
        # A normal exit would wait for transfers that are no longer needed.
        os._exit(0 if has_ended_well else 1)


if __name__ == "__main__":
    main()
