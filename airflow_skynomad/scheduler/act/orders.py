"""This module writes each machine's orders: what to do now, and when to end itself."""

from __future__ import annotations

import math
from dataclasses import replace

from airflow_skynomad.agent.protocol import Action, Orders
from airflow_skynomad.scheduler.observe.stalls import stall_seconds
from airflow_skynomad.scheduler.report.log_keeper import LogKeeper
from airflow_skynomad.scheduler.state.job_state import JobState
from airflow_skynomad.scheduler.state.launch import Launch, Phase
from airflow_skynomad.scheduler.world import Channel

FIRST_SAVE_HOURS = 0.25
ADVICE_DRIFT = 1.1
"""New orders are sent if the advised time between saves changes by more than this factor."""
_ACTIONS = {Phase.STARTING: Action.PREPARE, Phase.RUNNING: Action.RUN, Phase.STOPPING: Action.STOP}


class OrderSender:
    """This writes a launch's orders to its mailbox whenever they need to change."""

    def __init__(self, state: JobState, channel: Channel, log: LogKeeper) -> None:
        self._state = state
        self._channel = channel
        self._log = log

    async def send_orders(self, launch: Launch) -> None:
        """Write the orders if they were lost, or the phase, expiry or save interval changed."""
        state = self._state
        action, now = _ACTIONS.get(launch.phase), state.now()
        if action is None or not launch.is_equipped:
            return
        # A machine that is not working has no reason to outlast a driver for long.
        working = action is Action.RUN
        expires_at = hard_limit(state, now) if working else now + 2 * state.timing.boot_seconds
        limit = state.journal.granted_usd or state.spec.max_cost_usd
        if limit is not None and launch.meter.usd_per_hour:
            # This enforces the budget while Airflow is down. A live driver stops the job sooner.
            hours_left = (limit - state.journal.spent_usd) / launch.meter.usd_per_hour
            funded_until = now + hours_left / state.span_hours(1.0)
            expires_at = min(expires_at, max(funded_until, now + 2 * state.timing.patience_seconds))
        # The job then saves before its reservation ends, even if Airflow is down.
        if launch.capacity and launch.capacity.until:
            expires_at = min(expires_at, launch.capacity.until - 2 * state.timing.patience_seconds)
        # Renew the orders well before they expire, and whenever the expiry has moved far.
        drift = expires_at - launch.expires_at
        is_due = drift >= min(state.timing.boot_seconds, launch.expires_at - now)
        are_lost = launch.status is not None and launch.status.lacks_orders
        if action is launch.ordered and not (is_due or launch.has_new_advice or are_lost):
            return
        # Record the launch in the log first, so that its output can be found without a driver.
        await self._log.source(launch)
        await state.save()
        seed = None if launch.restore else state.journal.seed
        inputs = {
            data.name: data.prefix
            for data in (*state.journal.inputs, seed.files if seed else None)
            if data
        }
        program = replace(
            state.spec.program,
            inputs=inputs,
            secrets=tuple(state.spec.secrets),
            expected_seconds=max(
                state.spec.program.expected_seconds, state.journal.usual_work_seconds
            ),
        )
        # A job's answer to a first request tells us that it follows them, and what a save costs.
        follows = state.journal.save_seconds is not None
        every = launch.save_every_seconds if follows else FIRST_SAVE_HOURS / state.span_hours(1.0)
        orders = Orders(
            action,
            expires_at,
            program,
            launch.restore,
            launch.counted_speed or launch.speed,
            state.timing.patience_seconds,
            save_every_seconds=every,
            stall_seconds=stall_seconds(state),
            stall_timeout_seconds=state.spec.stall_seconds,
            seed=seed.saved.checkpoint.manifests if seed and seed.saved else (),
        )
        await self._channel.order(launch.region, state.journal.mailbox(launch.number), orders)
        launch.ordered, launch.expires_at = action, expires_at
        launch.has_new_advice = False


def hard_limit(state: JobState, now: float) -> float:
    """Return when a machine ends itself if no more orders come: a while after the job is due."""
    expected_end = max(state.journal.deadline.at, now)
    if state.journal.warned_late:
        expected_end = max(expected_end, now + state.spec.work_seconds)
    return expected_end + max(3 * state.timing.boot_seconds, state.spec.work_seconds / 4)


def advise_saves(state: JobState, launch: Launch, hours: float) -> None:
    """Update how often the job is asked to save, if the interval has changed enough."""
    advice, given = hours / state.span_hours(1.0), launch.save_every_seconds or math.inf
    if not given / ADVICE_DRIFT <= advice <= given * ADVICE_DRIFT:
        launch.save_every_seconds = advice if advice < math.inf else None
        launch.has_new_advice = True
