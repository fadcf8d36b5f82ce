"""These functions build the situations that tests show to a policy."""

from airflow_skynomad.policy.history import Seen, observe
from airflow_skynomad.policy.model import Job, Mode, Offer, Region, Situation, Zone


def zone(name):
    return Zone(Region("cloud", "account", name[:-1]), name, "gpu")


def spot(name, price, egress=0.0, speed=1.0):
    return Offer(zone(name), Mode.SPOT, price, egress, speed)


def on_demand(name, price, egress=0.0, speed=1.0):
    return Offer(zone(name), Mode.ON_DEMAND, price, egress, speed)


def situation(
    offers,
    *,
    now=0.0,
    progress=0.0,
    saved=None,
    running=None,
    history=None,
    last_probe=None,
    work=10.0,
    deadline=20.0,
    cold_start=0.1,
    step=0.0,
    recovery=0.0,
):
    job = Job(work, deadline, cold_start, step, recovery)
    saved = progress if saved is None else saved
    return Situation(job, now, progress, saved, running, offers, history or {}, last_probe)


def spans(observations):
    """Parse a history like "0+ 2- 6x": each hour was available (+), unavailable (-) or left (x)."""
    marks = {"+": Seen.AVAILABLE, "-": Seen.UNAVAILABLE, "x": Seen.LEFT}
    history = ()
    for word in observations.split():
        history = observe(history, marks[word[-1]], float(word[:-1]))
    return history


def tried(decision):
    return [choice.offer for choice in decision.attempts]
