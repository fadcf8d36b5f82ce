"""The name that keeps this Airflow's jobs apart from another's in the same account."""

import time
import uuid

from airflow.providers.common.compat.sdk import Variable, conf

VARIABLE = "skynomad_deployment"
_SETTLE_SECONDS = 3.0


def deployment_id() -> str:
    if configured := conf.get("skynomad", "deployment", fallback=""):
        return str(configured)
    # Variables have no conditional write, so the first tasks may each write their own id, and
    # the last write wins. An id is therefore used only once it is older than any such race.
    while True:
        name, _, written_at = (Variable.get(VARIABLE, None) or "").partition("@")
        if not name:
            Variable.set(
                VARIABLE,
                f"{uuid.uuid4().hex[:12]}@{time.time():.0f}",
                description="Names this Airflow's SkyNomad jobs. A change hides their checkpoints.",
            )
        elif not written_at.isdigit() or abs(time.time() - int(written_at)) > _SETTLE_SECONDS:
            return str(name)
        time.sleep(0.5)
