"""This module finds the ID that separates this Airflow's jobs from another's in one account."""

import time
import uuid

from airflow_skynomad.errors import SkyNomadError
from airflow_skynomad.sdk import Variable, conf
from airflow_skynomad.version_compat import team_of_this_task

VARIABLE = "skynomad_deployment"
_SETTLE_SECONDS = 3.0
_DOUBT_SECONDS = 5.0
_PATIENCE_SECONDS = 60.0


def deployment_id() -> str:
    """Return this Airflow's deployment ID from its settings or a Variable, creating it if needed.

    A team's task uses the shared Variable if it can read it. Otherwise it writes one named for its
    team, because it could overwrite a shared one that it cannot see.
    """
    if configured := conf.get("skynomad", "deployment", fallback=""):
        return str(configured)
    team = team_of_this_task()
    key = f"{VARIABLE}_{team}" if team else VARIABLE
    # Variables have no conditional write, so the first tasks may each write their own id, and
    # the last write wins. An id is therefore used only once it is older than any such race.
    began_at, has_written = time.time(), False
    while (waited := time.time() - began_at) <= _PATIENCE_SECONDS:
        value = Variable.get(key, None)
        listed = _listed() if value is None else None
        if value is None and team and key not in (listed or ()):
            value = Variable.get(VARIABLE, None) or None
        name, _, written_at = (value or "").partition("@")
        if name:
            if not written_at.isdigit() or abs(time.time() - int(written_at)) > _SETTLE_SECONDS:
                return str(name)
        elif not has_written and (value is not None or _is_absent(key, listed, waited)):
            has_written = True
            Variable.set(
                key,
                f"{uuid.uuid4().hex[:12]}@{time.time():.0f}",
                description="Names this Airflow's SkyNomad jobs. A change hides their checkpoints.",
            )
        time.sleep(0.5)
    raise SkyNomadError(
        f"The Airflow Variable {key!r} exists, but cannot be read. Check the API server and the "
        "Fernet key, and that it belongs to no other team. Replacing it would hide every job's "
        "checkpoint. You can also set [skynomad] deployment to the part of it before the @."
    )


def _listed() -> set[str] | None:
    """Return the keys of the deployment Variables, or None if this Airflow cannot list them.

    A team's task sees only its team's Variables.
    """
    return set(Variable.keys(prefix=VARIABLE)) if hasattr(Variable, "keys") else None


def _is_absent(key: str, listed: set[str] | None, missing_seconds: float) -> bool:
    """Return whether a Variable that could not be read really does not exist.

    Airflow 3 reports an unreadable Variable as missing, but still includes it in its list of keys.
    """
    if listed and {key, VARIABLE} & listed:
        return False
    is_certain = listed is not None and key == VARIABLE
    return is_certain or missing_seconds > _DOUBT_SECONDS
