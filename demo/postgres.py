"""This module runs a temporary Postgres server on loopback."""

from __future__ import annotations

import os
import pwd
import secrets
import shutil
import signal
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from demo.airflow import free_port
from demo.waiting import wait_for


def find_programs() -> Path | None:
    """Return the folder of Postgres's programs, or None. Debian keeps them off the PATH."""
    debian = sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"))
    initdb = debian[-1] if debian else shutil.which("initdb")
    return Path(initdb).resolve().parent if initdb else None


@contextmanager
def running(programs: Path, log: Path) -> Iterator[str]:
    """Run Postgres for the block, and yield the SQLAlchemy URL of an empty database."""
    is_root = os.geteuid() == 0
    # Postgres refuses to run as root, and no other user may enter root's or pytest's folders.
    with (
        TemporaryDirectory(prefix="skynomad-postgres-", dir="/tmp" if is_root else None) as folder,
        log.open("wb") as output,
    ):
        how: dict[str, Any] = {"cwd": folder, "stdout": output, "stderr": output}
        how["env"] = {"LC_ALL": "C"}
        if is_root:
            nobody = pwd.getpwnam("nobody")
            os.chown(folder, nobody.pw_uid, nobody.pw_gid)
            how |= {"user": nobody.pw_uid, "group": nobody.pw_gid, "extra_groups": []}
        password, port = secrets.token_hex(), str(free_port())
        Path(folder, "password").write_text(password)
        Path(folder, "password").chmod(0o644)
        create = [
            str(programs / "initdb"),
            "-D",
            "data",
            "-U",
            "airflow",
            "-E",
            "UTF8",
            "--no-sync",
        ]
        subprocess.run([*create, "--auth=scram-sha-256", "--pwfile=password"], check=True, **how)

        address = ["-h", "127.0.0.1", "-p", port]
        server = subprocess.Popen(
            [programs / "postgres", "-D", "data", *address, "-k", "", "-F"], **how
        )

        def is_ready() -> bool:
            if server.poll() is not None:
                raise RuntimeError(f"Postgres has exited:\n{log.read_text()}")
            return subprocess.run([programs / "pg_isready", "-q", *address], **how).returncode == 0

        try:
            wait_for("Postgres", is_ready)
            yield f"postgresql+psycopg2://airflow:{password}@127.0.0.1:{port}/postgres"
        finally:
            server.send_signal(signal.SIGQUIT)
            server.wait()
