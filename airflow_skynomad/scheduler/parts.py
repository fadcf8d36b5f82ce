"""This module builds the components of the loop and connects them to each other."""

from __future__ import annotations

from airflow_skynomad.scheduler.act.deliver import Finisher
from airflow_skynomad.scheduler.act.launch import Launcher
from airflow_skynomad.scheduler.act.move import Mover
from airflow_skynomad.scheduler.act.orders import OrderSender
from airflow_skynomad.scheduler.act.probe import Prober
from airflow_skynomad.scheduler.act.prune import Pruner
from airflow_skynomad.scheduler.act.queued import QueuedRequest
from airflow_skynomad.scheduler.act.stop import Stopper
from airflow_skynomad.scheduler.decide.conditions import ConditionsBuilder
from airflow_skynomad.scheduler.decide.refusals import Refusals
from airflow_skynomad.scheduler.decide.situation import SituationBuilder
from airflow_skynomad.scheduler.observe.buckets import BucketHealth
from airflow_skynomad.scheduler.observe.machines import MachineWatcher
from airflow_skynomad.scheduler.observe.prices import Prices
from airflow_skynomad.scheduler.report.guarantees import Guarantees
from airflow_skynomad.scheduler.report.log_keeper import LogKeeper
from airflow_skynomad.scheduler.report.task_log import Notices
from airflow_skynomad.scheduler.sharing.budget import SharedBudget
from airflow_skynomad.scheduler.sharing.market_history import MarketHistory
from airflow_skynomad.scheduler.sharing.quota.queue import QuotaQueue
from airflow_skynomad.scheduler.state.job_state import JobState
from airflow_skynomad.scheduler.state.lease import Lease
from airflow_skynomad.scheduler.world import World


class Parts:
    """This creates and holds all the components of one job's loop. None of them refers to it."""

    def __init__(self, world: World, lease: Lease) -> None:
        fleet, channel = world.fleet, world.channel
        self.state = state = JobState(lease, fleet.timing, is_shared=world.notes is not None)
        self.notices = notices = Notices()
        self.log = log = LogKeeper(world, lease, notices)
        self.history = MarketHistory(state, world.notes, world.new_id)
        self.queue = QuotaQueue(state, world.notes)
        self.budget = SharedBudget(state, world.notes, notices)

        buckets = BucketHealth(state, channel, notices)
        self.prices = prices = Prices(state, fleet, notices)
        self.watcher = MachineWatcher(state, fleet, channel, buckets, log, notices)

        self.refusals = refusals = Refusals(state, notices)
        self.situations = SituationBuilder(state, fleet, prices)
        self.conditions = ConditionsBuilder(state, prices, refusals, self.queue, buckets)
        self.guarantees = Guarantees(state)

        self.launcher = Launcher(state, fleet, channel, prices, self.queue, refusals, notices)
        self.queued = QueuedRequest(state, world, self.launcher, refusals, notices)
        self.prober = Prober(state, prices, self.conditions, refusals, notices)
        self.mover = Mover(state, world, buckets, notices)
        self.pruner = Pruner(state, world.real_supplies, notices)
        self.orders = OrderSender(state, channel, log)
        self.stopper = Stopper(state, fleet, channel, self.watcher, buckets, notices)
        self.finisher = Finisher(state, world, self.stopper, self.budget, log, notices)
