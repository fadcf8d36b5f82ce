"""A run of one DAG of `dags/scenarios.py`, with what can be seen of it from outside."""

import json
from pathlib import Path
from tempfile import TemporaryDirectory
from urllib.parse import urlparse
from urllib.request import url2pathname

from airflow_skynomad.checkpoints.folder import FolderStore
from airflow_skynomad.checkpoints.restore import restore_snapshot
from demo import machines
from demo.waiting import wait_for


class Scenario:
    def __init__(self, airflow, dag_id):
        self.cloud = airflow.home.parent / dag_id
        self.gate = self.cloud.with_suffix(".gate")
        self.run = airflow.trigger(dag_id)
        self.task = self.run.task("job")

    def launched(self):
        return machines.launched(self.cloud)

    def log(self, attempt=1):
        return self.task.log(attempt).text()

    def output(self, task=None):
        return Path(url2pathname(urlparse((task or self.task).result()["output_url"]).path))

    def wait_for_line(self, text, attempt=1, times=1):
        self._wait(repr(text), lambda: self.log(attempt).count(text) >= times, attempt)

    def wait_until_saved(self):
        """Returns the machine, which is running and has published a checkpoint."""
        self._wait("a checkpoint", lambda: self._journal().get("saved"))
        machine = self.launched()[-1]
        assert machines.processes(machine.folder)
        return machine

    def assert_ends_as(self, state):
        assert self.task.wait() == state, self.log()
        self.assert_no_process_is_left()

    def assert_no_process_is_left(self):
        self._wait("the job to be closed", lambda: self._journal().get("is_done"))
        self._wait("every process to end", lambda: not machines.processes(self.cloud))

    def assert_checkpoint_is_kept(self):
        [manifest] = self._journal()["saved"][0]["checkpoint"]["manifests"]
        with TemporaryDirectory() as folder:
            restore_snapshot(FolderStore(self.cloud / "buckets/west"), manifest, Path(folder, "0"))
            assert [path.read_text() for path in Path(folder).rglob("chapter")] == ["chapter 7\n"]

    def _journal(self):
        path = next(self.cloud.glob("buckets/*/jobs/*/journal.json"), None)
        return json.loads(path.read_bytes()) if path else {}

    def _wait(self, what, look, attempt=1):
        try:
            wait_for(what, look, every=1)
        except TimeoutError as error:
            error.add_note(self.log(attempt))
            raise
