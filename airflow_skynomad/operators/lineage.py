"""This module tells Airflow's OpenLineage provider which data sets a task reads and writes."""

from __future__ import annotations

import inspect
import re
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

from airflow_skynomad.placements.read import has_template

if TYPE_CHECKING:
    from airflow.providers.openlineage.extractors import OperatorLineage
    from openlineage.client.event_v2 import Dataset

# A bucket's name has no ":" or "@", so a URL with a password in it does not match.
_BUCKET_URL = re.compile(r"((?:s3|gs)://[\w.-]+)(?:/(.*))?")


class Lineage:
    """This mixin reports an operator's `inputs` and `output_url` to OpenLineage."""

    inputs: Any
    output_url: Any
    has_lineage = True
    """This is False if another task reports the same data sets."""
    resolved_output_url: str | None = None
    """This is the URL that the results were delivered to. It is None until the job ends."""

    def get_openlineage_facets_on_start(self) -> OperatorLineage[Dataset, Any]:
        return self._lineage()

    def get_openlineage_facets_on_complete(
        self, task_instance: object
    ) -> OperatorLineage[Dataset, Any]:
        """Return the task's input and output data sets after it has succeeded or failed."""
        return self._lineage(task_instance)

    def _lineage(self, task_instance: object = None) -> OperatorLineage[Dataset, Any]:
        from airflow.providers.openlineage.extractors import ExtractorManager, OperatorLineage

        if not self.has_lineage:
            return OperatorLineage()
        urls = self.inputs.values() if isinstance(self.inputs, Mapping) else ()
        lineage: OperatorLineage[Dataset, Any] = OperatorLineage(
            inputs=_datasets(urls), outputs=_datasets([self.resolved_output_url or self.output_url])
        )
        # The provider adds these itself only for an operator that reports no data set.
        manager: Any = ExtractorManager
        add_declared = manager().extract_inlets_and_outlets
        if "task_instance" in inspect.signature(add_declared).parameters:
            add_declared(lineage, self, task_instance=task_instance)
        else:
            add_declared(lineage, self)
        lineage.inputs, lineage.outputs = _distinct(lineage.inputs), _distinct(lineage.outputs)
        return lineage


def _datasets(urls: Iterable[object]) -> list[Dataset]:
    """Return a data set for each URL, named as the Amazon, Google and common IO providers do."""
    from openlineage.client.event_v2 import Dataset

    found = []
    for url in urls:
        # Events are sent before the arguments are checked, and even if rendering them failed.
        if not isinstance(url, str) or has_template(url):
            continue
        if match := _BUCKET_URL.fullmatch(url):
            found.append(Dataset(match[1], (match[2] or "").rstrip("/") or "/"))
        elif url.startswith("file:///"):
            found.append(Dataset("file", url.removeprefix("file://").rstrip("/") or "/"))
    return found


def _distinct(datasets: Iterable[Dataset]) -> list[Dataset]:
    """Remove duplicate data sets. The later one is kept, since it may carry facets."""
    return list({(each.namespace, each.name): each for each in datasets}.values())
