"""Builds the command that starts the agent in a container, or on a host that is already running."""

from __future__ import annotations

from dataclasses import replace
from importlib import resources

from airflow_skynomad.agent.protocol import Boot
from airflow_skynomad.checkpoints.records import as_text
from airflow_skynomad.clouds.boot import agent_bundle

_FIND_PYTHON = """
for python in "${SKYNOMAD_PYTHON:-python3}" python python3.14 python3.13 python3.12 python3.11 \
    python3.10; do
  if "$python" -I -c 'import sys; sys.exit(sys.version_info < (3, 10))' 2>/dev/null; then
    exec "$python" -I -c "$@"
  fi
done
echo "It has no Python 3.10 or later. Add one, or give its path in SKYNOMAD_PYTHON." >&2
exit 1
"""


def agent_command(boot: Boot, folder: str) -> list[str]:
    """Return a command that fetches the agent from the launch's bucket and runs it in `folder`."""
    # Each node claims a rank, so one that is started a second time finds none and does no harm.
    boot = replace(boot, rank=None)
    bootstrap = resources.files(__package__).joinpath("bootstrap.py").read_text("utf-8")
    key, _ = agent_bundle()
    return ["sh", "-c", _FIND_PYTHON, "sh", bootstrap, as_text(boot), boot.store_url, key, folder]
