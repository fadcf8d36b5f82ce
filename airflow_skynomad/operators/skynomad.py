"""This module defines `SkyNomadOperator`, which submits a job and defers to a trigger."""

from __future__ import annotations

import asyncio
from collections.abc import Collection, Mapping, Sequence
from dataclasses import asdict
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, NoReturn

from jinja2.nativetypes import NativeEnvironment

from airflow_skynomad.links import LogLink, MachineLink, OutputLink, begin_links
from airflow_skynomad.operators.arguments import (
    READERS,
    Arguments,
    check_has_command,
    check_known_arguments,
    read_arguments_to_run,
)
from airflow_skynomad.operators.callbacks import Callback, call_at_risk, read_callbacks
from airflow_skynomad.operators.declared import attribute_of, is_mapped, is_ours
from airflow_skynomad.operators.failures import failing_the_task
from airflow_skynomad.operators.lineage import Lineage
from airflow_skynomad.operators.native import as_structure, render_keeping_text
from airflow_skynomad.operators.secrets import hide_rendered
from airflow_skynomad.operators.workdir import opened_workdir
from airflow_skynomad.placements import Local, Placement
from airflow_skynomad.policy.registry import load_policy
from airflow_skynomad.sdk import (
    AirflowException,
    AirflowFailException,
    Asset,
    BaseOperator,
)
from airflow_skynomad.version_compat import airflows_own_sla

if TYPE_CHECKING:
    import re

    import jinja2

    from airflow_skynomad.sdk import BaseOperatorLink, Context, XComArg
    from airflow_skynomad.triggers.skynomad import SkyNomadTrigger

    Duration = timedelta | str | XComArg
    Command = str | Sequence[Any] | XComArg

_TRIGGER_XCOM = "skynomad_trigger"
_SHARED_DISK = (
    "Local machines share this host's disk, so a file outside the workdir, as in /tmp or ~, "
    "survives a move here and would be lost on a cloud. Name any folder that the job resumes "
    "from in checkpoint_dir."
)


class SkyNomadOperator(Lineage, BaseOperator):
    """Run a checkpointing job on the cheapest machines that finish it before its deadline.

    The task holds no worker while the job runs. It returns the job's summary: ``output_url``,
    ``cost_usd``, ``on_demand_cost_usd``, ``deadline_met``, ``preemptions`` and ``migrations``.
    Every argument is templated. A duration is a ``timedelta`` or text such as ``"1h30m"``.
    ``policy``, ``poll_interval``, ``probe_interval``, ``cold_start``, ``work_error``, ``margin``,
    ``if_late`` and ``max_cost_usd`` take their defaults from Airflow's ``[skynomad]`` section.

    :param command: A shell string, or an argv list. It must resume from what it finds in
        ``$SKYNOMAD_CHECKPOINT_DIR``. Without one, the entry point of ``image`` runs.
    :param work: How long the job takes when nothing interrupts it.
    :param work_error: How much longer than ``work`` the job may take and still be on time, as
        ``0.15`` (the default) or ``"15%"``. 0 means that ``work`` is exact.
    :param progress: Finds the fraction done in the command's output: ``"tqdm"``, or a regular
        expression with a group for the count and one for the total, or with one group for a
        fraction or a percentage. It must count the whole job, across resumes.
    :param placements: Where it may run. Its data never leaves these regions.
    :param workdir: A folder to ship and run in, relative to the DAG file.
    :param setup: A command to run once on each machine.
    :param env: Variables for the setup and the command.
    :param image: A container to run the command in, with the machine's GPUs.
    :param inputs: Bucket URLs by name. The job finds each under ``$SKYNOMAD_INPUT_DIR/<name>``.
    :param secrets: Maps environment variables to the keys of Airflow Variables, or to connection
        fields such as ``"connection://warehouse/password"``. They are read at each launch.
    :param num_nodes: How many machines run the command together, in one zone.
    :param deadline: A time, or a duration from the task's first start. By default it comes from
        ``sla``, else the DAG's ``DeadlineAlert``, else the time the next run is due.
    :param sla: A duration from the end of the data interval, or else from the run's start.
    :param margin: Time to keep before the deadline for downstream tasks. By default, SkyNomad tasks
        downstream get their share of the time.
    :param if_late: When the deadline cannot be met: ``"run"`` on on-demand, or ``"fail"``.
    :param max_cost_usd: Stop the job before it costs more, over all tries. Its checkpoint is kept.
    :param cold_start: A first estimate of the time from a launch to the command's start.
    :param checkpoint_gb: A first estimate of a checkpoint's size.
    :param checkpoint_interval: A first estimate of the time between two of the job's own saves.
    :param policy: What chooses machines: a built-in name, or an import path such as
        ``"my_pkg.policies:Mine"`` that both the worker and the triggerer can import.
    :param probe_interval: How often to test other zones for spot capacity.
    :param poll_interval: How often to look at the job and decide.
    :param checkpoint_dir: Where the job already saves: a path in ``workdir``, or an absolute one.
        ``$SKYNOMAD_CHECKPOINT_DIR`` is then that folder.
    :param output_dir: Where the job already writes its results: a path in ``workdir``, or an
        absolute one. ``$SKYNOMAD_OUTPUT_DIR`` is then that folder.
    :param output_url: Where ``$SKYNOMAD_OUTPUT_DIR`` is delivered. By default, the home bucket.
    :param stall_timeout: How long the job may go without output, a file change or progress before
        its machine is replaced and it resumes from its checkpoint.
    :param resume_from: What the checkpoint directory starts with: an upstream task's ``output``,
        a job's key, or a folder's URL. The source is never changed.
    :param keep_checkpoint: Keep the checkpoint after a success, for ``resume_from`` or
        ``skynomad fetch``.
    :param on_deadline_at_risk: Called once per try with the context, while the job goes on, if the
        safety net takes over or the deadline is out of reach. Not templated.
    """

    template_fields: Sequence[str] = tuple(map(attribute_of, READERS))
    template_fields_renderers: ClassVar[dict[str, str]] = {
        "command": "bash",
        "setup": "bash",
        "env": "json",
    }
    ui_color = "#d6ecfa"
    operator_extra_links: Collection[BaseOperatorLink] = (MachineLink(), OutputLink(), LogLink())
    _keeps_text = True
    _is_skynomad = True

    if TYPE_CHECKING:  # A type checker cannot see the attributes that `__init__` sets in a loop.

        def __getattr__(self, name: str) -> Any: ...

    # The parameters repeat the fields of `Arguments`, and a test compares the two. Editors need
    # them, and Airflow reads them to apply `default_args` and to check `partial` and `expand`.
    def __init__(
        self,
        *,
        command: Command | None = None,
        work: Duration,
        placements: Sequence[Placement] | XComArg,
        workdir: str | Path | XComArg | None = None,
        setup: Command | None = None,
        env: Mapping[str, Any] | str | XComArg | None = None,
        image: str | XComArg | None = None,
        inputs: Mapping[str, Any] | str | XComArg | None = None,
        secrets: Mapping[str, str] | XComArg | None = None,
        num_nodes: int | str | XComArg = 1,
        deadline: datetime | Duration | None = None,
        sla: Duration | None = None,
        margin: Duration | None = None,
        if_late: str | None = None,
        max_cost_usd: float | str | XComArg | None = None,
        cold_start: Duration | None = None,
        checkpoint_gb: float | str | XComArg = 0,
        policy: str | None = None,
        probe_interval: Duration | None = None,
        poll_interval: Duration | None = None,
        checkpoint_dir: str | Path | XComArg | None = None,
        output_dir: str | Path | XComArg | None = None,
        output_url: str | XComArg | None = None,
        stall_timeout: Duration | None = None,
        work_error: float | str | XComArg | None = None,
        progress: str | re.Pattern[str] | XComArg | None = None,
        checkpoint_interval: Duration | None = None,
        resume_from: str | Mapping[str, Any] | XComArg | None = None,
        keep_checkpoint: bool | str | XComArg = False,
        on_deadline_at_risk: Callback | Sequence[Callback] | None = None,
        **kwargs: Any,
    ) -> None:
        given = dict(locals())
        super().__init__(sla=airflows_own_sla(sla), **kwargs)
        for name in READERS:
            setattr(self, attribute_of(name), given[name])
        self.on_deadline_at_risk = read_callbacks(on_deadline_at_risk)
        check_known_arguments(self._argument_values())
        check_has_command(self._argument_values())
        _keep_upstream_checkpoint(resume_from)

    @classmethod
    def partial(cls, **kwargs: Any) -> Any:
        """Start a mapped task as Airflow does, but check the arguments now, not at run time."""
        check_known_arguments(kwargs)
        _keep_upstream_checkpoint(kwargs.get("resume_from"))
        return super().partial(**kwargs)

    def _do_render_template_fields(self, parent: Any, *args: Any, **kwargs: Any) -> None:
        """Render the fields, and hide `secrets` before Airflow stores them. Mapped tasks do too."""
        if parent is not self:
            return super()._do_render_template_fields(parent, *args, **kwargs)
        given = self.secrets
        try:
            super()._do_render_template_fields(parent, *args, **kwargs)
        finally:
            self.secrets = hide_rendered(given, self.secrets)

    def render_template(
        self,
        content: Any,
        context: Context,
        jinja_env: jinja2.Environment | None = None,
        seen_oids: set[int] | None = None,
    ) -> Any:
        """Render a value as Airflow does, but look inside placements and keep text as text."""
        env = jinja_env or self.get_template_env()
        is_native = isinstance(env, NativeEnvironment) and self._keeps_text

        def render_field(value: Any) -> Any:
            rendered = self.render_template(value, context, env)
            return as_structure(rendered) if is_native and rendered is not value else rendered

        if isinstance(content, Placement) and id(content) not in (seen_oids or ()):
            return content.rendered(render_field)
        # Jinja would take bash's ${#array[@]} for a comment, and natively turn "1.10" into 1.1.
        openers = (env.variable_start_string, env.block_start_string)
        if isinstance(content, str) and not any(opener in content for opener in openers):
            return content
        if isinstance(content, str) and is_native:
            value = render_keeping_text(env.from_string(content), context)
            is_whole = any(content is each for each in self._argument_values().values())
            return as_structure(value) if is_whole else value
        return super().render_template(content, context, env, seen_oids)

    def execute(self, context: Context) -> Any:
        """Submit the job, and defer the task until the job ends."""
        begin_links(self, context["ti"])
        with failing_the_task():
            trigger = self._submit(context)
        self._hand_over(trigger, context)

    def execute_complete(self, context: Context, event: dict[str, Any]) -> dict[str, Any]:
        """Handle the trigger's event: return the job's summary, fail the task, or defer again."""
        from airflow_skynomad.scheduler.job import Result
        from airflow_skynomad.triggers.metrics import report_end
        from airflow_skynomad.triggers.skynomad import SkyNomadTrigger

        if risk := event.get("risk"):
            call_at_risk(self.on_deadline_at_risk, context, risk, self._time_left(context))
        if "resume" in event:
            self._defer(SkyNomadTrigger(**event["resume"]), context)
        if "error" in event:
            self._cancel(context, "the triggerer could not drive it")
            raise AirflowException(event["error"])
        result = Result(event["result"])
        self.resolved_output_url = event["summary"].get("output_url")
        if result is Result.CANCELLED:
            # A triggerer that found no journal may have looked in the wrong place.
            self._cancel(context, "the triggerer could not find it")
        report_end(context["ti"], result, event["summary"])
        if result in (Result.LATE, Result.OVER_BUDGET):
            raise AirflowFailException(event["message"])
        if result is not Result.SUCCEEDED:
            raise AirflowException(event["message"])
        for outlet in self.outlets:
            if isinstance(outlet, Asset):
                context["outlet_events"][outlet].extra.update(event["summary"])
        return dict(event["summary"])

    def resume_execution(
        self, next_method: str, next_kwargs: dict[str, Any] | None, context: Context
    ) -> Any:
        """Resume the deferred task. If its trigger failed or timed out, cancel the job first."""
        self._has_resumed = True
        if next_method == "__fail__":
            timed_out = (next_kwargs or {}).get("error") == "Trigger timeout"
            self._cancel(context, "the task timed out" if timed_out else "its trigger failed")
        return super().resume_execution(next_method, next_kwargs, context)

    @staticmethod
    def _restore_page(task: Any, ti: Any) -> None:
        """Restore the previous try's page. The plugin's listener calls this when a task fails.

        It is static because `task` is still a mapped operator if its rendering failed.
        """
        from airflow_skynomad.operators.earlier_page import restore_page

        restore_page(task, ti)

    def _hand_over(self, trigger: SkyNomadTrigger, context: Context) -> NoReturn:
        # A timeout or a crash of the trigger drops defer(kwargs=), so an XCom holds the ticket.
        context["ti"].xcom_push(key=_TRIGGER_XCOM, value=trigger.serialize()[1])
        trigger.reports_risk = bool(self.on_deadline_at_risk)
        self._defer(trigger, context)

    def _defer(self, trigger: SkyNomadTrigger, context: Context) -> NoReturn:
        self.defer(
            trigger=trigger, method_name="execute_complete", timeout=self._time_left(context)
        )

    def _submit(self, context: Context) -> SkyNomadTrigger:
        arguments = read_arguments_to_run(self._argument_values())
        load_policy(arguments.policy)  # Only to fail here, and not later in the triggerer.
        with opened_workdir(self.dag.folder, arguments.workdir) as workdir:
            return self._record(context, arguments, workdir)

    def _record(
        self, context: Context, arguments: Arguments, workdir: Path | None
    ) -> SkyNomadTrigger:
        """Record the job in its home bucket, and return the trigger that will run it."""
        # Imported here, to keep DAG parsing fast.
        from airflow_skynomad.operators.chain import deadline_rule
        from airflow_skynomad.operators.run_facts import run_facts
        from airflow_skynomad.operators.submission import prepare
        from airflow_skynomad.scheduler.api import submit
        from airflow_skynomad.scheduler.report.task_log import log
        from airflow_skynomad.triggers.skynomad import SkyNomadTrigger

        ti = context["ti"]
        facts = run_facts(self.dag, context["dag_run"], ti)
        deadline = deadline_rule(facts, arguments, self, max(0, ti.map_index or 0))
        deadline(datetime.now(UTC).timestamp())  # With no rule, fail before touching a cloud.

        ready = prepare(self, ti, arguments)
        ticket = asyncio.run(
            submit(
                ready.world,
                ready.job,
                ready.spec,
                deadline=deadline,
                attempt=ready.attempt,
                workdir=workdir,
            )
        )
        if not arguments.image and any(isinstance(each, Local) for each in arguments.placements):
            log.warning(_SHARED_DISK)
        return SkyNomadTrigger(ready.placements, asdict(ticket), accounts=ready.accounts)

    def _argument_values(self) -> dict[str, object]:
        return {name: getattr(self, attribute_of(name)) for name in READERS}

    def _time_left(self, context: Context) -> timedelta | None:
        """Return what is left of `execution_timeout`, or None if the task has none.

        Airflow 3 ignores that timeout while the task is deferred.
        """
        if self.execution_timeout is None:
            return None
        now = datetime.now(UTC)
        spent = now - (context["ti"].start_date or now)
        return max(self.execution_timeout - spent, timedelta(seconds=1))

    def _stored_trigger(self, context: Context) -> Any:
        ti = context["ti"]
        return ti.xcom_pull(task_ids=ti.task_id, key=_TRIGGER_XCOM, map_indexes=ti.map_index)

    def _cancel(self, context: Context, reason: str) -> None:
        from airflow_skynomad.triggers.skynomad import SkyNomadTrigger

        if stored := self._stored_trigger(context):
            SkyNomadTrigger(**stored).cancel_job(reason)
        else:
            self.log.error(
                "Cannot cancel the job: the XCom %s is gone. Its machines run until a retry takes "
                "them over, or until their hard limit.",
                _TRIGGER_XCOM,
            )


def _keep_upstream_checkpoint(resume_from: object) -> None:
    """Turn on `keep_checkpoint` for the upstream task whose output is given as `resume_from`."""
    upstream: Any = getattr(resume_from, "operator", None)
    is_whole = getattr(resume_from, "key", None) in ("return_value", "job_url")
    if is_whole and is_ours(upstream) and not is_mapped(upstream):
        upstream.keep_checkpoint = True
