"""This script is one machine. Its arguments are its folder and the command that it runs."""

import contextlib
import os
import signal
import subprocess
import sys
import time
from pathlib import Path


def run(home, command):
    """Run the command until it exits, or until the launch is ended or preempted."""
    env = {"PATH": os.environ["PATH"], "HOME": str(home)}
    process = subprocess.Popen(command, cwd=home, env=env, start_new_session=True)
    ends_at = float("inf")
    while process.poll() is None and time.time() < ends_at and not (home / "../end").exists():
        if ends_at == float("inf") and (home / "../notice").exists():
            ends_at = float((home / "../notice").read_text())
            process.terminate()
        time.sleep(0.05)
    with contextlib.suppress(ProcessLookupError):
        os.killpg(process.pid, signal.SIGKILL)
    process.wait()


if __name__ == "__main__":
    home = Path(sys.argv[1])
    (home / "running").touch()
    if os.fork() == 0:
        os.setsid()
        console = os.open(home / "console", os.O_WRONLY | os.O_CREAT)
        os.dup2(console, 1)
        os.dup2(console, 2)
        try:
            run(home, sys.argv[2:] or ["sleep", "600"])
        finally:
            (home / "running").unlink()
