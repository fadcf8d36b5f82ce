"""A task that returns the files of this package as its worker and the triggerer have them."""

import asyncio
import hashlib
from pathlib import Path

from airflow.sdk import BaseOperator
from airflow.triggers.base import BaseTrigger, TriggerEvent

import airflow_skynomad


def sources():
    package = Path(airflow_skynomad.__file__).parent
    return {
        str(path.relative_to(package.parent)): hashlib.sha256(path.read_bytes()).hexdigest()
        for path in package.rglob("*.py")
    }


class WitnessTrigger(BaseTrigger):
    def serialize(self):
        return "witness.WitnessTrigger", {}

    async def run(self):
        # Airflow can fail a task that resumes before it has heard that the worker deferred.
        await asyncio.sleep(10)
        yield TriggerEvent(sources())


class Witness(BaseOperator):
    def execute(self, context):
        self.defer(trigger=WitnessTrigger(), method_name="report")

    def report(self, context, event):
        return {"triggerer": event, "worker": sources()}
