"""This module defines the `@task.skynomad` decorator and the operator behind it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any, ClassVar

from airflow_skynomad.decorators import packed_function
from airflow_skynomad.errors import BadArgument, SkyNomadError
from airflow_skynomad.limits import check_size
from airflow_skynomad.operators.arguments import READERS, check_known_arguments
from airflow_skynomad.operators.skynomad import SkyNomadOperator
from airflow_skynomad.operators.workdir import opened_workdir
from airflow_skynomad.placements import check_placements
from airflow_skynomad.sdk import (
    AirflowException,
    DecoratedOperator,
    task_decorator_factory,
)

if TYPE_CHECKING:
    from airflow_skynomad.sdk import Context, TaskDecorator
    from airflow_skynomad.triggers.skynomad import SkyNomadTrigger

SUMMARY_XCOM = "skynomad_summary"


class SkyNomadDecoratedOperator(DecoratedOperator, SkyNomadOperator):
    """Run a self-contained function as the job, and return what it returns.

    It takes the arguments of ``SkyNomadOperator``, apart from ``command``.

    :param python: The interpreter on the machine, or in the ``image``.
    :param show_return_value_in_logs: False keeps the return value out of the task log.
    """

    workdir: Any
    custom_operator_name = "@task.skynomad"
    template_fields: Sequence[str] = (
        *DecoratedOperator.template_fields,
        *SkyNomadOperator.template_fields,
    )
    template_fields_renderers: ClassVar[dict[str, str]] = {
        **DecoratedOperator.template_fields_renderers,
        **SkyNomadOperator.template_fields_renderers,
    }

    def __init__(
        self, *, python: str = "python3", show_return_value_in_logs: bool = True, **kwargs: Any
    ) -> None:
        check_size("python", python)
        super().__init__(command=[python, "-u", f"{packed_function.FOLDER}/call.py"], **kwargs)
        self.show_return_value_in_logs = show_return_value_in_logs

    def render_template(self, content: Any, *args: Any, **kwargs: Any) -> Any:
        """Render a templated field. The function's own arguments are rendered as by `@task`."""
        if content is not self.op_args and content is not self.op_kwargs:
            return super().render_template(content, *args, **kwargs)
        self._keeps_text = False
        try:
            return super().render_template(content, *args, **kwargs)
        finally:
            self._keeps_text = True

    def execute_complete(self, context: Context, event: dict[str, Any]) -> Any:
        """Finish the task: push the job's summary as an XCom, and return the function's result."""
        from airflow_skynomad.connections import connect_cloud

        summary = super().execute_complete(context, event)
        context["ti"].xcom_push(key=SUMMARY_XCOM, value=summary)
        clouds = map(connect_cloud, check_placements(self.placements))
        store = next(filter(None, (cloud.open(summary["output_url"]) for cloud in clouds)))
        try:
            returned = packed_function.read_result(store, _result_key(context))
        except SkyNomadError as error:
            raise AirflowException(str(error)) from None
        for key, value in returned.xcoms.items():
            context["ti"].xcom_push(key=key, value=value)
        return returned.value

    def _submit(self, context: Context) -> SkyNomadTrigger:
        given = self.workdir
        with (
            TemporaryDirectory(prefix="skynomad-") as folder,
            opened_workdir(self.dag.folder, READERS["workdir"]("workdir", given)) as workdir,
        ):
            packed_function.pack(Path(folder), self, context, _result_key(context))
            if workdir:
                # Shipping follows links that lead out of the folder, so nothing is copied twice.
                for path in workdir.iterdir():
                    if path.name != packed_function.FOLDER:
                        Path(folder, path.name).symlink_to(path)
            self.workdir = folder
            try:
                return super()._submit(context)
            finally:
                self.workdir = given


def _result_key(context: Context) -> str:
    """Return a unique key for this task's return value, since tasks may share `output_url`."""
    from airflow_skynomad.scheduler.job import JobId

    ti = context["ti"]
    map_index = -1 if ti.map_index is None else ti.map_index
    job = JobId("", ti.dag_id, ti.run_id, ti.task_id, map_index)
    return f"{packed_function.FOLDER}/{job.key}.json"


def skynomad_task(
    python_callable: Callable[..., Any] | None = None,
    multiple_outputs: bool | None = None,
    **kwargs: Any,
) -> TaskDecorator:
    """Turn a function into a SkyNomad task. `SkyNomadDecoratedOperator` lists the arguments."""
    if "command" in kwargs:
        raise BadArgument("@task.skynomad runs the function, and takes no command=. Remove it.")
    check_known_arguments(kwargs)  # A mapped task would not look at them until it runs.
    return task_decorator_factory(
        python_callable=python_callable,
        multiple_outputs=multiple_outputs,
        decorated_operator_class=SkyNomadDecoratedOperator,
        **kwargs,
    )
