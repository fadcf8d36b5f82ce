"""How long a connection's last clients outlive the connection."""

import math
import time

GRACE_SECONDS = 900.0


class Grace:
    """Airflow 3 calls a connection missing when it cannot read it. That must fail no job, and
    must not keep us from ending a machine. One that was deleted on purpose soon stops working."""

    def __init__(self) -> None:
        self._read_at = -math.inf

    def renew(self) -> None:
        self._read_at = time.monotonic()

    @property
    def lasts(self) -> bool:
        return time.monotonic() - self._read_at < GRACE_SECONDS
