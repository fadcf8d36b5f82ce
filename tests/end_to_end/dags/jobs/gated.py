"""A job that runs until the test creates the file named by its argument."""

import sys
import time
from pathlib import Path

print("Waiting at the gate", flush=True)
while not Path(sys.argv[1]).exists():
    time.sleep(0.1)
