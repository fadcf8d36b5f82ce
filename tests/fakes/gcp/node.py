"""One machine: its startup script as a local process, and a metadata server of its own."""

from tests.fakes.boot import nvidia_smi
from tests.fakes.gcp.server import ApiError, Server
from tests.fakes.gcp.storage import PROJECT_NUMBER


class Node:
    is_preempted = has_deleted_itself = False
    maintenance = "NONE"

    def __init__(self, engine, zone, instance, gpus):
        self.zone, self.instance = zone, instance
        self.token = instance.labels["skynomad-token"]
        self.script = next(i.value for i in instance.metadata.items if i.key == "startup-script")
        self._engine = engine
        self.machine = self._machine = self._metadata = None
        self._gpus = gpus
        if instance.status == "RUNNING":
            self.start()

    def start(self):
        engine, zone, instance, gpus = self._engine, self.zone, self.instance, self._gpus
        instance.status = "RUNNING"
        if engine.boots:
            self._metadata = Server(self._answer)
            folder = engine.folder / f"{len(engine.scripts)}-{instance.name}"
            driver = engine.drivers.get(zone, nvidia_smi(gpus) if gpus else None)
            self.machine = self._machine = engine.new_machine(
                folder, self.script, self._metadata.url, engine.node_env, driver
            )

    def look(self):
        """A guest's power-off only stops the machine."""
        if self._machine and self._machine.is_powered_off:
            self.stop()
            if self.has_deleted_itself:
                self._engine.remove(self)
        return self.instance

    def stop(self):
        machine, self._machine = self._machine, None
        if machine:
            machine.destroy()
            self._metadata.close()
        self.instance.status = "TERMINATED"

    def _answer(self, call):
        zone, name = f"projects/{PROJECT_NUMBER}/zones/{self.zone}", self.instance.name
        is_known = call.headers["Authorization"] == f"Bearer token-of-{name}"
        if is_known and call.path.startswith("/upload/"):
            return self._engine.storage.answer_a_machine(call)
        if (call.method, call.path) == ("DELETE", f"/compute/v1/{zone}/instances/{name}"):
            if not (is_known and self._engine.machines_may_delete):
                raise ApiError(403, "forbidden", "Required 'compute.instances.delete' permission")
            self.has_deleted_itself = True
            if self._engine.deletes_at_once:
                self._engine.remove(self)
            return {}
        if call.headers["Metadata-Flavor"] != "Google":
            raise ApiError(403, "forbidden", "Missing Metadata-Flavor:Google header.")
        return {
            "preempted": "TRUE" if self.is_preempted else "FALSE",
            "maintenance-event": self.maintenance,
            "name": name,
            "zone": zone,
            "service-accounts/default/token": {"access_token": f"token-of-{name}"},
        }[call.path.removeprefix("/computeMetadata/v1/instance/")]
