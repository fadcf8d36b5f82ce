"""Defines the task's buttons to the cloud's console. The trigger keeps their URLs up to date."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from airflow_skynomad.sdk import BaseOperatorLink
from airflow_skynomad.version_compat import AIRFLOW_V_3_0_PLUS

if TYPE_CHECKING:
    from airflow_skynomad.sdk import TaskInstanceKey


class _PublishedLink(BaseOperatorLink):
    @property
    def xcom_key(self) -> str:
        """The XCom key that holds the URL. It is Airflow 3's default, which Airflow 2 lacks."""
        return f"_link_{type(self).__name__}"

    def get_link(self, operator: Any, *, ti_key: TaskInstanceKey) -> str:
        from airflow_skynomad.sdk import XCom

        return str(XCom.get_value(ti_key=ti_key, key=self.xcom_key) or "")


class MachineLink(_PublishedLink):
    """`MachineLink` opens the job's machines in the cloud's console."""

    name = "Machine"


class OutputLink(_PublishedLink):
    """`OutputLink` opens the job's output folder in the cloud's console."""

    name = "Output"


class LogLink(_PublishedLink):
    """`LogLink` opens the folder with the job's whole log in the cloud's console."""

    name = "Whole log"


def begin_links(operator: Any, ti: Any) -> None:
    """Give each button an empty URL, since Airflow 3 logs an error for a link with no XCom."""
    for link in operator.operator_extra_links if AIRFLOW_V_3_0_PLUS else ():
        if isinstance(link, _PublishedLink):
            ti.xcom_push(key=link.xcom_key, value="")
