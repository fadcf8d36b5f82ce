"""This module runs the example's training without Airflow or interruptions, for comparison."""

from __future__ import annotations

import os
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

EXAMPLES = Path(__file__).parent.parent / "dags_examples"


def uninterrupted_weights(data: Path, *args: str) -> bytes:
    """Train the example's model in one go, and return the bytes of its weights file."""
    script = EXAMPLES / "jobs/spirals/train.py"
    with TemporaryDirectory() as folder:
        env = {
            **os.environ,
            "SKYNOMAD_CHECKPOINT_DIR": folder,
            "SKYNOMAD_OUTPUT_DIR": folder,
            "SKYNOMAD_PROGRESS_FILE": f"{folder}/progress",
        }
        command = [sys.executable, str(script), "--data", str(data), *args, "--pause", "0"]
        subprocess.run(command, env=env, check=True, stdout=subprocess.DEVNULL)
        return Path(folder, "weights.npy").read_bytes()
