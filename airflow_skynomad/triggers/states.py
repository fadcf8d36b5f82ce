"""What a trigger does about its job's machines when it is interrupted. No I/O, and no Airflow.

Airflow cancels a trigger alike when its task has ended and when another triggerer has taken it
over. Only the task's state tells which, and the machines must end in the first case alone.
"""

from __future__ import annotations

from enum import Enum, auto


class State(Enum):
    DRIVING = auto()
    ASKING = auto()
    """For the task's state."""
    FOLLOWING = auto()
    """The task, while a worker runs its callbacks. Airflow tells nobody if it is ended there."""
    CANCELLING = auto()
    """The machines are ended, and the checkpoint is kept."""
    RELEASED = auto()
    """The machines go on, for another trigger to adopt."""


class Event(Enum):
    INTERRUPTED = auto()
    TIMED_OUT = auto()
    HANDED_BACK = auto()
    """For `on_deadline_at_risk`."""
    TASK_DEFERRED = auto()
    """If it was cleared and is deferred again, its new try owns the machines."""
    TASK_WITH_A_WORKER = auto()
    """Another copy of the trigger may have handed it back."""
    TASK_ENDED = auto()
    """It was marked, cleared or removed."""
    NO_ANSWER = auto()


TRANSITIONS = {
    (State.DRIVING, Event.INTERRUPTED): State.ASKING,
    (State.DRIVING, Event.TIMED_OUT): State.CANCELLING,
    (State.DRIVING, Event.TASK_ENDED): State.CANCELLING,
    (State.DRIVING, Event.HANDED_BACK): State.FOLLOWING,
    (State.ASKING, Event.TASK_DEFERRED): State.RELEASED,
    (State.ASKING, Event.TASK_WITH_A_WORKER): State.FOLLOWING,
    (State.ASKING, Event.TASK_ENDED): State.CANCELLING,
    (State.ASKING, Event.NO_ANSWER): State.RELEASED,
    (State.FOLLOWING, Event.TASK_DEFERRED): State.RELEASED,
    (State.FOLLOWING, Event.TASK_ENDED): State.CANCELLING,
}
