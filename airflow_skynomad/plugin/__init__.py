"""Adds the SkyNomad tab and the overview page to Airflow. Before Airflow 3.1 it adds nothing."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any
from urllib.parse import urlsplit

from airflow_skynomad.sdk import AirflowPlugin, conf
from airflow_skynomad.version_compat import AIRFLOW_V_3_1_PLUS

if TYPE_CHECKING:
    from starlette.types import Receive, Scope, Send

_PREFIX = "/skynomad"


class _LazyApp:
    """A `_LazyApp` imports the routes on first use, since only the API server needs them."""

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        from airflow_skynomad.plugin.routes import app

        await app(scope, receive, send)


def _views() -> list[dict[str, Any]]:
    root = urlsplit(conf.get("api", "base_url", fallback="") or "").path.rstrip("/") + _PREFIX
    task = "dags/{DAG_ID}/task?run_id={RUN_ID}&task_id={TASK_ID}&map_index={MAP_INDEX}"
    return [
        {
            "name": "SkyNomad",
            "href": f"{root}/{task}",
            "destination": "task_instance",
            "url_route": "skynomad",
        },
        {
            "name": "SkyNomad",
            "href": f"{root}/overview",
            "destination": "nav",
            "category": "browse",
            "url_route": "skynomad-overview",
        },
    ]


class SkyNomadPlugin(AirflowPlugin):
    """`SkyNomadPlugin` registers the pages and the failure listener, on Airflow 3.1 and later."""

    name = "skynomad"

    if AIRFLOW_V_3_1_PLUS:
        fastapi_apps = [{"name": "SkyNomad", "app": _LazyApp(), "url_prefix": _PREFIX}]
        external_views = _views()
        listeners = [import_module(f"{__name__}.listener")]
