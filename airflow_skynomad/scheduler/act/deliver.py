"""This module finishes a job: it ends its machines, delivers its results and deletes its data."""

from __future__ import annotations

import asyncio
import itertools

from airflow_skynomad.checkpoints.manifest import Corrupt
from airflow_skynomad.scheduler.act.stop import Stopper, retire
from airflow_skynomad.scheduler.job import Result
from airflow_skynomad.scheduler.report import task_log
from airflow_skynomad.scheduler.report.log_keeper import LogKeeper
from airflow_skynomad.scheduler.report.summary import summary_lines
from airflow_skynomad.scheduler.report.task_log import Notices
from airflow_skynomad.scheduler.sharing.budget import SharedBudget
from airflow_skynomad.scheduler.sharing.earlier_runs import remember
from airflow_skynomad.scheduler.state.job_state import JobState
from airflow_skynomad.scheduler.state.journal import Journal, Verdict, data_prefix
from airflow_skynomad.scheduler.state.launch import Ending, Phase
from airflow_skynomad.scheduler.state.tries import has_succeeded
from airflow_skynomad.scheduler.world import Owed, World

UNCONFIRMED_WAIT_FACTOR = 8
MAX_RERUNS = 1
"""A try reruns the job at most this many times if its results are lost from the bucket."""


class Finisher:
    """The finisher ends a job as decided, delivers any results, and marks its journal as done."""

    def __init__(
        self,
        state: JobState,
        world: World,
        stopper: Stopper,
        budget: SharedBudget,
        log: LogKeeper,
        notices: Notices,
    ) -> None:
        self._state, self._world, self._budget = state, world, budget
        self._fleet, self._channel = world.fleet, world.channel
        self._stopper, self._log, self._notices = stopper, log, notices

    async def finish(self, verdict: Verdict) -> None:
        """Do as much of the job's ending as is possible now. Call this until the job is done."""
        state = self._state
        journal = state.journal
        if not await self._have_machines_ended(verdict):
            return
        if verdict.result is Result.SUCCEEDED and journal.results:
            await state.save()
            try:
                mailbox = journal.mailbox(journal.results.launch)
                source = journal.results.region
                target, size_bytes = await (
                    self._world.supplies.deliver_shard(source, mailbox, journal)
                    if journal.spec.shard
                    else self._channel.deliver(source, mailbox, journal.output_url, _owed(journal))
                )
                journal.ledger.egress_usd += self._fleet.egress_usd(source, target, size_bytes)
            except Corrupt as error:
                if self._run_again(str(error)):
                    return
            except Exception as error:
                self._notices.trouble(f"deliver the results to {journal.output_url}", error)
                if state.now() - verdict.at <= _patience_seconds(state):
                    return
                message = f"The results could not be delivered, and are kept for a retry: {error}"
                journal.verdict = Verdict(Result.FAILED, message, state.now())
            else:
                for launch in list(journal.launches):
                    retire(state, launch)
                await self._log.collect(is_last_chance=True)
                # Recorded before anything is erased, or a successor would deliver an empty folder.
                await self._record_the_end()
                if not journal.resumes_after_success:
                    await self._tidy()
                    await remember(self._world, journal)
                return
        if not (journal.doubt_until or journal.launches):
            journal.requests_settled = journal.requests
        await self._end_without_results()

    async def cancel(self, reason: str) -> None:
        """End the job's machines at once, and keep its checkpoint."""
        state = self._state
        journal = state.journal
        at_work = [
            each for each in journal.launches if each.ordered and each.phase is not Phase.ENDING
        ]
        state.conclude(Result.CANCELLED, reason)
        assert journal.verdict
        await self._stopper.ask_for_last_lines(at_work)
        for attempt in itertools.count():
            for launch in list(journal.launches):
                state.stop(launch, Ending.LEFT, at_once=True)
                await self._stopper.close(launch)
            if await self._have_machines_ended(journal.verdict):
                break
            await asyncio.sleep(min(state.spec.poll_seconds, 2.0 ** min(attempt, 6)))
        # Results that came in first are still to be delivered, by a retry.
        if has_succeeded(journal):
            journal.verdict = None
            state.conclude(Result.CANCELLED, reason)
        await self._log.locate()
        await self._end_without_results()

    def _run_again(self, why: str) -> bool:
        """Discard the record of lost results, and return whether the job will run again."""
        state = self._state
        journal = state.journal
        journal.results = journal.verdict = None
        journal.times_results_lost += 1
        if journal.times_results_lost > MAX_RERUNS:
            message = f"The job's results were lost {MAX_RERUNS + 1} times before delivery: {why}."
            state.conclude(Result.FAILED, message)
            return False
        then = "resumes from its checkpoint" if journal.saved else "runs again from the start"
        task_log.log.warning("The results were lost before delivery (%s). The job %s.", why, then)
        return True

    async def _end_without_results(self) -> None:
        await self._log.collect(is_last_chance=False)
        await self._record_the_end()

    async def _record_the_end(self) -> None:
        """Mark the job as done, in the same write as the log's summary, so that readers see it."""
        state = self._state
        await self._budget.give_back()
        for line in summary_lines(state.journal, self._fleet):
            self._log.say(line)
        state.journal.is_done = True
        await state.save()
        await self._log.close()

    async def _have_machines_ended(self, verdict: Verdict) -> bool:
        """Return True once the job's machines have all ended, or the wait for them timed out.

        A region that stays out of reach holds the task up only for a while: its machines end
        themselves, and failing to clean up is no reason to fail a job that has finished.
        """
        state = self._state
        journal = state.journal
        waited = state.now() - verdict.at
        # A pod that was never given the job costs nothing and ends itself, so its wait is short.
        awaited = [
            each
            for each in journal.launches
            if not (
                each.is_queued and each.is_on_cluster and waited > state.timing.patience_seconds
            )
        ]
        # A machine that has sent its final status is powering off. Any other may have hung.
        in_doubt = any(
            not (each.is_terminated or (each.status and each.status.stage.is_final))
            for each in awaited
        )
        may_wait = waited <= _patience_seconds(state) * (UNCONFIRMED_WAIT_FACTOR if in_doubt else 1)
        if awaited and may_wait:
            return False
        await self._stopper.sweep()
        if journal.doubt_until and may_wait:
            return False
        task_log.unconfirmed(
            journal.key, [each for each in journal.launches if not each.is_terminated]
        )
        return True

    async def _tidy(self) -> None:
        journal = self._state.journal
        kept_in = [saved.region for saved in journal.saved if journal.keeps_checkpoint]
        for region in dict.fromkeys([self._fleet.home, *journal.regions_used]):
            with self._notices.tolerating(
                f"delete the stale checkpoints in {region.name}", again=False
            ):
                for generation in range(journal.generation + 1):
                    prefix = data_prefix(journal.key, generation)
                    if any(each.region == region for each in journal.log.sources_under(prefix)):
                        task_log.not_tidied(region)
                    elif prefix == journal.prefix and region in kept_in:
                        for folder in ("launches", "inputs", "seed"):
                            await self._channel.erase(region, f"{prefix}{folder}/")
                    else:
                        await self._channel.erase(region, prefix)


def _owed(journal: Journal) -> Owed:
    if journal.results and journal.results.has_list:
        return Owed.LISTED
    # A job that writes no output has its checkpoint delivered instead.
    return Owed.SOME if journal.saved else Owed.ANY


def _patience_seconds(state: JobState) -> float:
    return 5 * state.timing.patience_seconds
