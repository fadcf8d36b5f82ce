"""Fetches the agent from a bucket and runs it. A node runs this file's text with `python -c`.

It runs on the job's own Python, so it imports nothing of ours until the agent has arrived.
"""

import hashlib
import os
import shutil
import signal
import subprocess
import sys
import time
from importlib import import_module, invalidate_caches, metadata
from pathlib import Path
from urllib.parse import unquote

SDKS = {"s3": ("boto3", (1, 36)), "gs": ("google-cloud-storage", (2, 19))}
PAUSES = (1, 2, 4, 8)


def has_version(package: str, least: tuple[int, int]) -> bool:
    try:
        return tuple(map(int, metadata.version(package).split(".")[:2])) >= least
    except metadata.PackageNotFoundError:
        return False


def install(package: str, least: tuple[int, int], folder: Path) -> None:
    """Install the bucket's SDK where only the agent sees it."""
    wanted = f"{package}>={least[0]}.{least[1]}"
    installer = [sys.executable, "-m", "pip", "install"]
    if uv := shutil.which("uv"):
        installer = [uv, "pip", "install", "--no-cache", "--python", sys.executable]
    if subprocess.run([*installer, "--quiet", "--target", str(folder), wanted]).returncode:
        sys.exit(f"It has no {wanted}, which could not be installed either. Add it to the image.")
    invalidate_caches()


def download(url: str) -> bytes:
    scheme, _, path = url.partition("://")
    bucket, _, key = path.partition("/")
    if scheme == "s3":
        client = import_module("boto3").client("s3")
        return bytes(client.get_object(Bucket=bucket, Key=key)["Body"].read())
    if scheme == "gs":
        client = import_module("google.cloud.storage").Client(project=None)
        return bytes(client.bucket(bucket).blob(key).download_as_bytes())
    return Path(unquote(path)).read_bytes()


def fetch(store_url: str, key: str) -> bytes:
    pauses = list(PAUSES)
    while True:
        try:
            return download(f"{store_url}/{key}")
        except Exception as error:
            if not pauses:
                sys.exit(f"It cannot read {store_url}: {error}. Give it access to that bucket.")
            time.sleep(pauses.pop(0))


def main(boot: str, store_url: str, key: str, folder: str) -> None:
    # The first process of a container ignores every signal that it has no handler for.
    signal.signal(signal.SIGTERM, lambda *_: os._exit(128 + signal.SIGTERM))
    home = Path(folder).resolve()
    home.mkdir(parents=True, exist_ok=True)
    sys.path[:0] = [str(home / "agent.zip"), str(home / "sdk")]
    if (sdk := SDKS.get(store_url.partition(":")[0])) and not has_version(*sdk):
        install(*sdk, home / "sdk")
    agent = fetch(store_url, key)
    if hashlib.sha256(agent).hexdigest() not in key:
        sys.exit(f"The agent at {store_url}/{key} has been altered. Delete that object.")
    (home / "agent.zip").write_bytes(agent)
    (home / "boot.json").write_text(boot, "utf-8")
    sys.path_importer_cache.clear()
    sys.argv[1:] = [str(home / "boot.json"), str(home / "disk")]
    import_module("airflow_skynomad.agent.__main__").main()


if __name__ == "__main__":
    main(*sys.argv[1:])
