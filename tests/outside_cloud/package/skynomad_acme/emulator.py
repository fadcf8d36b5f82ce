"""The emulator steers an Acme cloud that lives in one folder."""

import time

from skynomad_acme import Acme
from skynomad_acme.cloud import end, launches, running


class Emulator:
    def __init__(self, folder):
        self._folder = folder

    def __enter__(self):
        self._bucket = self.user_bucket("acme")
        return self

    def __exit__(self, *error):
        for launch, _ in launches(self._folder):
            end(launch)

    def placement(self):
        return Acme(folder=str(self._folder), bucket=self._bucket)

    @property
    def alive(self):
        return [launch.name for launch, _ in launches(self._folder) if running(launch)]

    def set_capacity(self, region_name, has_capacity):
        full = self._folder / f"{region_name}.full"
        if has_capacity:
            full.unlink(missing_ok=True)
        else:
            full.touch()

    def preempt(self, notice_seconds):
        for launch, tags in launches(self._folder):
            if tags["is_spot"] and running(launch):
                (launch / "notice.new").write_text(str(time.time() + notice_seconds))
                (launch / "notice.new").rename(launch / "notice")

    def user_bucket(self, name):
        bucket = self._folder / "buckets" / name
        bucket.mkdir(parents=True)
        return bucket.as_uri()
