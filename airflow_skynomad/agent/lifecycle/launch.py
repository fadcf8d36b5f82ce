"""Takes one machine through its steps: prepare, restore, run and end."""

from __future__ import annotations

import contextlib
import os
import time
import traceback
from collections.abc import Callable
from functools import partial

from airflow_skynomad.agent.background import in_background
from airflow_skynomad.agent.disk import Disk
from airflow_skynomad.agent.ends import End
from airflow_skynomad.agent.gang.members import Gang
from airflow_skynomad.agent.gang.publisher import GangPublisher
from airflow_skynomad.agent.lifecycle.new_work import NewWork
from airflow_skynomad.agent.lifecycle.results import Results
from airflow_skynomad.agent.lifecycle.stopping import Stopping
from airflow_skynomad.agent.lifecycle.variables import job_variables
from airflow_skynomad.agent.limits import too_many_files
from airflow_skynomad.agent.link import Link
from airflow_skynomad.agent.mask import Mask
from airflow_skynomad.agent.prepare.gpus import list_gpus, require_gpus
from airflow_skynomad.agent.prepare.input_paths import BadInput
from airflow_skynomad.agent.prepare.inputs import Inputs
from airflow_skynomad.agent.prepare.pulls import Puller
from airflow_skynomad.agent.prepare.secrets import read_secrets
from airflow_skynomad.agent.prepare.seed import has_seed, restore_seed
from airflow_skynomad.agent.printed.watch import OutputWatch
from airflow_skynomad.agent.protocol import (
    BOOT_WARNING,
    Action,
    Boot,
    Orders,
    Program,
    Stage,
    Status,
)
from airflow_skynomad.agent.retrying import RetryingStore
from airflow_skynomad.agent.run import host_folders, saved_links
from airflow_skynomad.agent.run.activity import Activity
from airflow_skynomad.agent.run.environment import free_port, own_address
from airflow_skynomad.agent.run.folders import Folders
from airflow_skynomad.agent.run.job import Job, Listener, failure
from airflow_skynomad.agent.run.progress import Progress
from airflow_skynomad.agent.run.runner import Runner
from airflow_skynomad.agent.shard.shard import Shard
from airflow_skynomad.agent.snapshot.borrowed import Borrowed
from airflow_skynomad.agent.snapshot.instants import Ending
from airflow_skynomad.agent.snapshot.publisher import Publisher
from airflow_skynomad.agent.snapshot.saver import Saver
from airflow_skynomad.agent.waits import TICK_SECONDS, Waits
from airflow_skynomad.checkpoints.head import Superseded
from airflow_skynomad.checkpoints.manifest import Corrupt
from airflow_skynomad.checkpoints.records import NewerFormat
from airflow_skynomad.checkpoints.restore import restore_snapshot
from airflow_skynomad.checkpoints.store import Store

GPU_DRIVER_WAIT_HEARTBEATS = 8
"""How many heartbeats to wait for the GPU driver to load."""


class Launch:
    """A `Launch` runs the job on this machine, and reports how it ended."""

    def __init__(self, boot: Boot, store: Store, disk: Disk) -> None:
        self._boot = boot
        self._disk = disk
        self._link = Link(store, boot)
        self._store = RetryingStore(store, lambda message: self._link.warn("store", message))
        self._inputs = Inputs(self._store, boot, disk)
        self._gang = Gang(store, boot)
        self._waits = Waits(self._link, self._gang)
        self._runner = Runner(disk, self._link.log, boot.variables)
        self._folders = Folders(disk, self._link.log, is_in_image=boot.is_in_image)
        self._failure: End | None = None
        self._new_work: NewWork | None = None
        self._has_failed_lines = False
        self._publisher = (
            GangPublisher(self._store, boot, self._gang, self._link)
            if boot.num_nodes > 1
            else Publisher(self._store, boot)
        )
        self._link.outputs = self._publisher.outputs

    def give_notice(self) -> None:
        self._link.is_shutting_down.set()
        self._link.is_announced |= self._boot.notice_url is None  # Then SIGTERM is the notice.
        self._link.notice = True

    def run(self) -> None:
        self._link.start()
        self._gang.start()
        if self._gang.rank == 0:
            self._waits.pulling = in_background(self._pull)
        self._inputs.start(lambda: self._link.orders)
        end = self._work()
        if end.stage not in (Stage.SUCCEEDED, Stage.STOPPED):
            self._gang.halt(self._link.log.mask.text(end.detail), end.at)
        if isinstance(self._publisher, GangPublisher):
            self._runner.kill()
            end = self._settle(end, self._publisher)
        self._runner.close()
        host_folders.release(self._disk)
        fault = self._link.gpus.fault if end.stage in (Stage.FAILED, Stage.STOPPED) else None
        if fault:
            end = End(Stage.BROKEN, f"a GPU has failed ({fault})")
        lines = self._link.log.last_lines if end.stage is Stage.FAILED else ()
        self._link.close(
            Status(
                end.stage,
                0.0,
                detail=end.detail,
                exit_code=end.exit_code,
                last_lines=lines,
                saved_nothing_new=bool(self._new_work and self._new_work.is_nothing_new()),
                has_failed_lines=self._has_failed_lines,
                has_result_list=end.stage is Stage.SUCCEEDED,
                is_image_unfit=end.is_image_unfit,
                has_gpu_fault=bool(fault),
            )
        )
        # The driver treats one ended node as a lost gang, so no node ends before all have reported.
        self._gang.tell(reported=True)
        with contextlib.suppress(Superseded, TimeoutError):
            self._waits.even_if_stopped(self._gang.have_all_reported)
        if self._link.is_announced:
            self._link.is_shutting_down.wait(self._boot.await_end_seconds)

    def _work(self) -> End:
        try:
            self._prepare(self._await_orders(Action.PREPARE, Action.RUN))
            orders = self._await_orders(Action.RUN)
            if orders.program.shard:
                self._run_shard(orders)
            else:
                self._restore(orders)
                self._exchange_addresses()
                self._run_command(orders)
            return End(Stage.SUCCEEDED, "the command exited with code 0", 0)
        except End as end:
            if end.stage is Stage.FAILED and self._runner.has_lost_container():
                return End(Stage.BROKEN, "the container ended under the job")
            return end
        except Superseded:
            return End(Stage.STOPPED, "the job was taken from this machine")
        except (NewerFormat, BadInput) as error:
            return End(Stage.FAILED, str(error))
        except Exception as error:
            traceback.print_exc()
            return End(Stage.BROKEN, f"the agent failed: {type(error).__name__}: {error}")

    def _pull(self) -> None:
        puller = Puller(self._store, self._boot.mailbox.pulls, self._disk.scratch)
        puller.serve(self._link.is_waiting, min(1.0, self._boot.heartbeat_seconds / 2))

    def _await_orders(self, *actions: Action) -> Orders:
        while True:
            orders = self._link.orders
            self._waits.end_if_asked()
            self._inputs.raise_if_failed()
            if orders and orders.action in actions:
                return orders
            time.sleep(TICK_SECONDS)

    def _prepare(self, orders: Orders) -> None:
        disk, waits, program = self._disk, self._waits, orders.program
        disk.make_directories()
        if warning := os.environ.get(BOOT_WARNING):
            self._link.log.say(warning)
        # Outside a container, the setup may be what installs the driver.
        awaits_gpu_driver = bool(
            self._boot.gpus and program.setup and not program.image and not list_gpus().names
        )
        if not awaits_gpu_driver:
            self._require_gpus()
        waits.unless_stopped(lambda: self._read_secrets(program))
        if workdir := program.workdir:
            try:
                waits.unless_stopped(lambda: restore_snapshot(self._store, workdir, disk.code))
            except Corrupt as error:  # Another machine would get the same damaged code.
                why = f"the shipped workdir is damaged ({error}), and a retry ships it again"
                raise End(Stage.FAILED, why) from None
        disk.code.mkdir(exist_ok=True)
        if not (image := program.image):
            self._runner.use_own_python()
        elif not self._boot.is_in_image:
            waits.unless_stopped(lambda: self._runner.use_image(image, self._boot.store_url))
        own_folder = None if program.argv else self._runner.find_entry_point()
        self._folders.prepare(program, self._runner.container, own_folder)
        if program.setup:
            activity = self._link.activity = Activity(
                disk, self._link.log, self._boot, orders, self._link.gpus
            )
            setup = self._start("setup", program.setup, program)
            with activity.watching(setup):
                if reason := waits.for_exit(setup):
                    raise End(Stage.STOPPED, reason)
            if setup.exit_code:
                if awaits_gpu_driver:  # Then the machine may be to blame, and not the setup.
                    self._require_gpus()
                raise failure("setup", setup)
            if setup.is_gone():
                setup.drain()
        if awaits_gpu_driver:
            self._require_gpus()

    def _require_gpus(self) -> None:
        if count := self._boot.gpus:
            seconds = GPU_DRIVER_WAIT_HEARTBEATS * self._boot.heartbeat_seconds
            self._waits.unless_stopped(lambda: require_gpus(count, seconds, self._link.log))

    def _read_secrets(self, program: Program) -> None:
        secrets = read_secrets(self._store, self._boot.mailbox.secrets, program.secrets)
        self._runner.secrets, self._link.log.mask = secrets, Mask(secrets.values())

    def _restore(self, orders: Orders) -> None:
        self._publisher.after_restore = partial(self._folders.place, is_restored=True)
        self._with_inputs(lambda: self._begin(orders))
        if orders.restore and (broken := saved_links.about_broken(self._disk)):
            self._link.log.say(broken)

    def _begin(self, orders: Orders) -> None:
        disk = self._disk
        if has_seed(orders):
            ours = restore_seed(self._store, orders, disk, self._gang.rank)
            self._folders.place(is_restored=True)
            if self._boot.num_nodes > 1:
                tree = disk.scan(disk.state)
                self._publisher.borrowed = Borrowed({p: tree[p] for p in tree if p not in ours})
        self._publisher.begin(orders.restore, disk)

    def _with_inputs(self, restore: Callable[[], None]) -> None:
        try:
            self._waits.unless_stopped(self._inputs.finish, restore)
        except Corrupt as error:
            raise End(Stage.CORRUPT, str(error)) from None

    def _run_shard(self, orders: Orders) -> None:
        shard = Shard(self._store, self._boot, self._disk, self._link, self._waits)
        self._with_inputs(lambda: shard.restore(orders.restore))
        self._exchange_addresses()
        self._folders.place(is_restored=False)
        shard.work(orders, lambda: self._start("command", orders.program.argv, orders.program))

    def _exchange_addresses(self) -> None:
        gang = self._gang
        gang.tell(address=own_address(), port=free_port() if gang.rank == 0 else None)
        self._waits.until(lambda: all(member.address for member in gang.members))

    def _run_command(self, orders: Orders) -> None:
        link, waits = self._link, self._waits
        saver = Saver(self._disk, self._publisher, link, self._boot.heartbeat_seconds)
        self._new_work = NewWork(self._disk, self._publisher, orders.program)
        if not (orders.restore or has_seed(orders)):
            # This comes after the saver is created, or it would take existing files for a save.
            waits.unless_stopped(lambda: self._folders.place(is_restored=False))
            # Makes a gang scan the new folder before the job writes in it.
            self._publisher.counts()
        waits.end_if_asked()
        link.gpus.start(self._boot.heartbeat_seconds)
        activity = Activity(self._disk, link.log, self._boot, orders, self._link.gpus)
        progress = Progress(
            self._disk.progress_file, orders.restore, time.time(), orders.speed, activity.quiet
        )
        output = OutputWatch(orders, progress, self._gang.rank, partial(link.warn, "progress"))
        job = self._start("command", orders.program.argv, orders.program, output.feed)
        link.activity, link.progress = activity, progress
        link.enter(Stage.RUNNING)
        saver.start(job, progress)
        stopping = Stopping(job, saver, self._disk, self._publisher, link, waits)
        try:
            with activity.watching(job):
                reason = waits.for_exit(job)
                if not (reason or job.exit_code):
                    reason = waits.for_the_other_commands(job)
            if reason:
                link.enter(Stage.STOPPING)
                if activity.is_stalled:
                    self._new_work.stalled()
                waits.for_synchronized_stop()
                self._note_if_failed(job)
                ending = stopping.stop()
                progress.ended_at = time.time()
                stopping.save_last(ending)
                raise End(Stage.STOPPED, reason)
        finally:
            saver.abandon()
        progress.ended_at = time.time()
        self._note_if_failed(job)
        stopping.end_stragglers()
        progress.sample()
        if self._failure:
            stopping.save_last(Ending.DIED)
            raise self._failure
        self._hand_over_results(saver, stopping, activity, orders.program)

    def _note_if_failed(self, job: Job) -> None:
        """Record a failed command and halt the gang, so that no node waits out our last upload."""
        if job.exit_code:
            self._failure = failure("command", job)
            self._gang.halt(self._failure.detail, self._failure.at)
            self._link.gpus.after_a_failure(job.last_output)

    def _hand_over_results(
        self, saver: Saver, stopping: Stopping, activity: Activity, program: Program
    ) -> None:
        results, gang = Results(self._store, self._boot, self._disk), self._gang
        self._waits.before_the_end(saver.wait)
        self._has_failed_lines = self._runner.has_failed_lines()
        if self._has_failed_lines:  # The checkpoint will be kept, so bring it up to date.
            stopping.save_last(Ending.DIED)
        elif program.keep_checkpoint:
            stopping.save_last(Ending.SUCCEEDED)
        borrowed = Borrowed(self._folders.finish(self._publisher.borrowed.tree))
        self._waits.before_the_end(lambda: results.declare(borrowed))
        self._link.warn("files", too_many_files(results.count))
        gang.tell(finished=True)
        try:
            self._waits.until(lambda: all(member.finished for member in gang.members))
        except End:
            stopping.save_last(Ending.DIED)
            raise
        self._waits.before_the_end(results.upload)
        self._disk.check_reachable()
        activity.look_a_last_time()
        self._link.warn("results", results.warning_if_empty(activity.strays.files))

    def _settle(self, end: End, publisher: GangPublisher) -> End:
        """Wait for the gang's last checkpoint, and return this node's final result.

        A failure counts as a stop if another node stopped or failed first.
        """
        gang, waits = self._gang, self._waits
        publisher.offer_no_more()
        with contextlib.suppress(Exception):  # How the job ended matters more than this.
            waits.even_if_stopped(lambda: all(each.offer.is_last for each in gang.others()))
            waits.before_the_end(publisher.tend)
        gang.tell(settled=True)
        with contextlib.suppress(Superseded, TimeoutError):
            waits.even_if_stopped(lambda: all(each.settled for each in gang.others()))
        if end.stage is Stage.STOPPED and self._failure and not self._link.notice:
            end = self._failure
        if end.stage is not Stage.FAILED:
            return end
        # A command fails when it loses a peer, and that is not its fault.
        first = gang.first_halt()
        if first and first[0] != gang.rank:
            return End(Stage.STOPPED, f"on rank {first[0]}, {first[1].reason}")
        if first and first[1].at < end.at:
            return End(Stage.STOPPED, first[1].reason)
        if silent := gang.silent():
            return End(Stage.STOPPED, f"rank {silent[0]} stopped answering")
        return End(Stage.FAILED, f"on rank {gang.rank}, {end.detail}", end.exit_code)

    def _start(
        self, name: str, argv: tuple[str, ...], program: Program, listener: Listener | None = None
    ) -> Job:
        ours = job_variables(self._gang, self._disk, self._folders, program)
        return self._runner.start(name, argv, program, ours, listener)
