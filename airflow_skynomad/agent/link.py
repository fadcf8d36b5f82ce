"""Connects a machine to the outside: it reads orders and notices, and sends status and logs."""

from __future__ import annotations

import contextlib
import math
import threading
import time
from collections.abc import Callable
from concurrent.futures import wait
from dataclasses import replace

from airflow_skynomad.agent.background import in_background
from airflow_skynomad.agent.log import Log
from airflow_skynomad.agent.notice import notice_waiter
from airflow_skynomad.agent.protocol import (
    FIRST_ORDERS_SECONDS,
    Action,
    Boot,
    Orders,
    Stage,
    Status,
)
from airflow_skynomad.agent.run.activity import Activity
from airflow_skynomad.agent.run.gpu_monitor import GpuMonitor
from airflow_skynomad.agent.run.progress import Progress
from airflow_skynomad.checkpoints.checksum import Damaged
from airflow_skynomad.checkpoints.head import read_head
from airflow_skynomad.checkpoints.records import decode, encode
from airflow_skynomad.checkpoints.store import Store, rewrite_gap_seconds

NOTICE_POLL_SECONDS = 0.1
_SEAL_POLL_SECONDS = 0.5
"""How often to check whether the driver has barred this machine from saving checkpoints.

A cancelled job's machine is ended a second after that.
"""
_URGENT_HEARTBEAT_SECONDS = 0.25
"""Heartbeats come this often after a preemption notice, and until the final status is sent."""
_FINAL_REPORT_SECONDS = 120.0
_PREEMPTED = "the cloud announced a preemption"


class Link:
    """A `Link` runs the threads that read orders, watch for preemption and send heartbeats."""

    def __init__(self, store: Store, boot: Boot) -> None:
        self.log = Log()
        self.orders: Orders | None = None
        self.progress: Progress | None = None
        self.activity: Activity | None = None
        self.gpus = GpuMonitor()
        self.save_seconds: float | None = None
        self.outputs: Callable[[], tuple[int, int]] = lambda: (0, 0)
        """Returns how many files the job's outputs hold so far, and their bytes."""
        self.notice = False
        self.is_announced = False
        """Whether the notice came from the cloud, and not only from a shutdown signal."""
        self.is_shutting_down = threading.Event()
        self.superseded = threading.Event()
        self._store = store
        self._boot = boot
        self._booted_at = time.time()
        self._rank = boot.rank or 0
        self._status = Status(Stage.PREPARING, 0.0)
        self._warnings: dict[str, str] = {}
        self._lacks_orders = False
        self._segments = 0
        self._unsent = b""
        self._gap_seconds = rewrite_gap_seconds(store)
        self._wake = threading.Event()

    def start(self) -> None:
        # Each has its own thread, so that a call that hangs blocks none of the others.
        if self._boot.notice_url:
            wait_for_notice = notice_waiter(self._boot.notice_url, self._boot.heartbeat_seconds)
            in_background(lambda: self._watch_for_notice(wait_for_notice))
        in_background(self._poll_orders)
        in_background(self._watch_for_a_seal)
        self._reporting = in_background(self._report)

    @property
    def expires_at(self) -> float:
        if self.orders:
            return self.orders.expires_at
        return min(self._boot.expires_at, self._booted_at + FIRST_ORDERS_SECONDS)

    @property
    def notice_lag_seconds(self) -> float:
        """The longest delay between the cloud announcing a preemption and the agent noticing."""
        return min(1.0, self._boot.heartbeat_seconds) + NOTICE_POLL_SECONDS

    @property
    def _is_shut_down(self) -> bool:
        return self.is_shutting_down.is_set() and not self.is_announced

    def is_waiting(self) -> bool:
        """Return whether the machine is still waiting for the order to run."""
        return self.orders is None or self.orders.action is Action.PREPARE

    def reason_to_stop(self) -> str | None:
        if self.superseded.is_set():
            return "the job was taken from this machine"
        if self.notice:
            return "the machine is shutting down" if self._is_shut_down else _PREEMPTED
        if self.orders and self.orders.action is Action.STOP:
            return "the driver asked the machine to stop"
        if self.gpus.fault:
            return "a GPU has failed"
        if time.time() >= self.expires_at:
            return "the machine reached its time limit"
        return None

    def warn(self, topic: str, message: str | None) -> None:
        """Set the heartbeat's warning on a topic, or clear it if `message` is None."""
        if message:
            self._warnings[topic] = message
        else:
            self._warnings.pop(topic, None)

    def enter(self, stage: Stage) -> None:
        self._status = Status(stage, 0.0)
        self._wake.set()

    def close(self, final: Status) -> None:
        """Send the rest of the log, and then the final status."""
        self._status = replace(final, detail=self.log.mask.text(final.detail))
        self._wake.set()
        wait([self._reporting], timeout=_FINAL_REPORT_SECONDS)

    def _watch_for_notice(self, wait_for_notice: Callable[[], None]) -> None:
        wait_for_notice()
        self.is_announced = self.notice = True
        self._wake.set()

    def _watch_for_a_seal(self) -> None:
        """Poll often for the driver's sign that this machine will end, while logs are unsent."""
        while not self.superseded.wait(_SEAL_POLL_SECONDS):
            with contextlib.suppress(
                Exception
            ):  # `_poll_orders` warns if the bucket is unreachable.
                if self.log.has_unsent and read_head(self._store, self._boot.mailbox.head).sealed:
                    self.superseded.set()
        self._wake.set()

    def _poll_orders(self) -> None:
        mailbox = self._boot.mailbox
        while True:
            try:
                if read_head(self._store, mailbox.head).sealed:
                    self.superseded.set()
                found = self._store.read(mailbox.orders)
                if found:
                    self.orders = decode(Orders, found.data)
                self._lacks_orders = not found
                self.warn("orders", None)
            except Damaged as error:
                self._lacks_orders = True
                self.warn("orders", f"the machine's orders are damaged: {error}")
            except Exception as error:
                self.warn("orders", f"the machine cannot read its orders: {error}")
            # A waiting machine is billed for doing nothing, so it polls faster.
            heartbeat = self._boot.heartbeat_seconds
            time.sleep(min(1.0, heartbeat / 2) if self.is_waiting() else heartbeat)

    def _report(self) -> None:
        while True:
            self._wake.clear()
            status = self._status
            log_is_sent = self._send_log()
            if status.stage.is_final and not log_is_sent:
                self._send_status(Status(Stage.STOPPING, 0.0))
            elif self._send_status(status) and status.stage.is_final:
                return
            is_urgent = self.notice or status.stage.is_final
            heartbeat = self._boot.heartbeat_seconds
            pause = min(_URGENT_HEARTBEAT_SECONDS, heartbeat) if is_urgent else heartbeat
            time.sleep(self._gap_seconds)
            self._wake.wait(max(0.0, pause - self._gap_seconds))

    def _send_log(self) -> bool:
        try:
            # A failed write may have succeeded and been read, so it is repeated unchanged.
            self._put_segment()
            self._unsent = self.log.take()
            self._put_segment()
        except Exception as error:
            self.warn("log", f"the machine cannot send its log: {error}")
            return False
        self.warn("log", None)
        return True

    def _put_segment(self) -> None:
        if self._unsent:
            self._store.put(self._boot.mailbox.log(self._rank, self._segments), self._unsent)
            self._segments, self._unsent = self._segments + 1, b""

    def _with_activity(self, status: Status, activity: Activity) -> Status:
        quiet = activity.quiet
        status = replace(status, stalled_seconds=quiet.stalled_seconds(math.inf))
        if activity.is_watching:
            status = replace(status, quiet_seconds=quiet.seconds, idle_seconds=quiet.idle_seconds)
        # The setup runs on each machine, so its files need no saving.
        if status.started_at is None:
            return status
        stray, outside = (
            folder and self.log.mask.text(folder)
            for folder in (activity.strays.stray_folder, activity.strays.outside_folder)
        )
        return replace(status, stray_folder=stray, outside_folder=outside)

    def _send_status(self, status: Status) -> bool:
        now = time.time()
        warning = self.log.mask.text("; ".join(self._warnings.copy().values())) or None
        status = replace(
            status, at=now, notice=self.notice, log_segments=self._segments, warning=warning
        )
        status = replace(status, is_shut_down=self._is_shut_down, lacks_orders=self._lacks_orders)
        files, size_bytes = self.outputs()
        status = replace(status, reads_pages=True, output_files=files, output_bytes=size_bytes)
        if progress := self.progress:
            status = replace(
                status,
                started_at=progress.started_at,
                work_seconds=progress.work_seconds(now),
                fraction=progress.fraction(now),
                save_seconds=self.save_seconds,
                gpus=self.gpus.readings if status.stage is Stage.RUNNING else (),
            )
        if activity := self.activity:
            status = self._with_activity(status, activity)
        try:
            self._store.put(self._boot.mailbox.status(self._rank), encode(status))
        except Exception:  # The driver notices the missing heartbeat.
            return False
        return True
