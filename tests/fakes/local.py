"""`Local` behind the same surface as the emulators of the public clouds."""

import json

from airflow_skynomad.clouds.local.machine import End, Machine
from airflow_skynomad.placements import Local

REGIONS = {"west": 1.0, "east": 2.0}


class FakeLocal:
    def __init__(self, folder):
        self.folder, self.env = folder, {}
        (folder / "trace").mkdir(parents=True)
        rows = [f"local,{region},{region}-a,0,{spot},10" for region, spot in REGIONS.items()]
        header = "cloud,region,zone,from_second,spot_usd_per_hour,on_demand_usd_per_hour"
        (folder / "trace" / "prices.csv").write_text("\n".join([header, *rows]))
        for region in REGIONS:
            self.set_capacity(region, True)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for machine in self._running():
            machine.destroy(End(0.0))

    def placement(self):
        zones = [f"{region}-a" for region in REGIONS]
        return Local(self.folder / "cloud", self.folder / "trace", zones)

    def set_capacity(self, region, has_capacity):
        """For a cloud connected afterwards."""
        trace = {"metadata": {"gap_seconds": 600}, "data": [8 * has_capacity]}
        (self.folder / "trace" / f"{region}-a.json").write_text(json.dumps(trace))

    def preempt(self, notice_seconds):
        for machine in self._running():
            machine.notice.touch()

    def user_bucket(self, name):
        return (self.folder / name).as_uri()

    @property
    def alive(self):
        return [machine.folder.name for machine in self._running()]

    def _running(self):
        machines = map(Machine, self.folder.glob("cloud/machines/*"))
        return [machine for machine in machines if not machine.end()]
