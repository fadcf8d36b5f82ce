"""Carrying out a verdict: deliver the results, leave no machine, and tidy the buckets."""

from __future__ import annotations

from airflow_skynomad.scheduler import story
from airflow_skynomad.scheduler.closing import retire, sweep
from airflow_skynomad.scheduler.job import Result
from airflow_skynomad.scheduler.journal import Verdict, data_prefix
from airflow_skynomad.scheduler.run import Run


async def finish(run: Run, verdict: Verdict) -> None:
    """Get as far as the clouds allow, and mark the journal done when nothing is left to wait for.

    A region that stays out of reach holds the task up only for a while: its machines end
    themselves, and failing to clean up is no reason to fail a job that has finished.
    """
    journal = run.journal
    out_of_patience = run.now() - verdict.at > 5 * run.timing.patience_seconds
    if journal.launches and not out_of_patience:
        return
    unconfirmed = [launch for launch in journal.launches if not launch.is_terminated]
    if not await sweep(run) and run.sweep_due and not out_of_patience:
        return
    if unconfirmed:
        story.unconfirmed(journal.key, unconfirmed)
    if verdict.result is Result.SUCCEEDED and journal.results:
        await run.save()
        try:
            mailbox = journal.mailbox(journal.results.launch)
            source = journal.results.region
            run.pay_egress(source, *await run.channel.deliver(source, mailbox, journal.output_url))
        except Exception as error:
            run.voice.trouble(f"deliver the results to {journal.output_url}", error)
            if not out_of_patience:
                return
            message = f"The results could not be delivered, and are kept for a retry: {error}"
            journal.verdict = Verdict(Result.FAILED, message, run.now())
        else:
            for launch in list(journal.launches):
                retire(run, launch)
            journal.is_done = True
            # Recorded before anything is erased, or a successor would deliver an empty folder.
            await run.save()
            await _tidy(run)
    journal.is_done = True


async def _tidy(run: Run) -> None:
    journal = run.journal
    for region in dict.fromkeys([run.fleet.home, *journal.regions_used]):
        with run.voice.tolerating(f"delete the stale checkpoints in {region.name}", again=False):
            for generation in range(journal.generation + 1):
                await run.channel.erase(region, data_prefix(journal.key, generation))
