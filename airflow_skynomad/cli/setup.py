"""Show what an account needs for its first job, and create it if told to.

Without --apply it only reads. The connection must be one that may grant rights.

examples:
  skynomad setup aws --apply
  skynomad setup gcp --conn-id admin --airflow-identity airflow@acme.iam.gserviceaccount.com
  skynomad setup aws --format terraform > skynomad.tf
  skynomad setup kubernetes --namespace ml --airflow-identity airflow:airflow-triggerer
"""

from __future__ import annotations

import argparse
from dataclasses import fields
from typing import TYPE_CHECKING, Any

from airflow_skynomad.cli import where
from airflow_skynomad.cli.output import printable
from airflow_skynomad.clouds.setup import Need, Remark, Setup, SetupOptions, Step
from airflow_skynomad.errors import BadArgument, SkyNomadError
from airflow_skynomad.placements.kinds import installed_kinds, provider_of

if TYPE_CHECKING:
    from airflow_skynomad.clouds.provider import Provider

_OWN_FLAGS = {"project": "Google Cloud", "region": "AWS", "namespace": "Kubernetes"}
"""This maps each flag that applies to only one built-in cloud to that cloud's name."""


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("cloud", choices=installed_kinds())
    add("--conn-id", metavar="ID", help="default: the cloud's usual one, such as aws_default")
    add("--project", metavar="ID", help="on Google Cloud; default: the connection's")
    add("--region", help="on AWS, any region of GovCloud or China; default: the connection's")
    add("--namespace", help="on Kubernetes, where the jobs run; default: default")
    add(
        "--airflow-identity",
        metavar="WHO",
        help="the ARN, the email or the service accounts that Airflow's jobs connect as; "
        "default: this connection's",
    )
    how = parser.add_mutually_exclusive_group().add_argument
    how("--apply", action="store_true", help="create what is missing; safe to repeat")
    how("--format", choices=["terraform", "cloudformation"], help="print a template instead")


def run(arguments: argparse.Namespace) -> int:
    provider = provider_of(arguments.cloud)
    options = SetupOptions(**{f.name: getattr(arguments, f.name) for f in fields(SetupOptions)})
    if not arguments.apply and (template := provider.setup_template(options)):
        print(template, end="")
        return 0
    setup = _connect(provider, options)
    print(f"In the {printable(setup.account)}:", flush=True)
    left = sum([_take(step, arguments.apply) for step in setup.steps()])
    if arguments.apply or not left:
        flags = "--dag FILE" if options.namespace else "--gpus GPUS --regions REGIONS"
        print(f"All is set up. Next: skynomad doctor {flags}")
    else:
        print("Nothing was changed. Add --apply to do this.")
    return 0


def _connect(provider: Provider[Any], options: SetupOptions) -> Setup:
    for name, cloud in _OWN_FLAGS.items():
        if getattr(options, name) and name not in provider.setup_flags:
            raise BadArgument(f"--{name} is for {cloud}.")
    try:
        with where.airflow_outside_a_task():
            return provider.setup(options)
    except SkyNomadError:
        raise
    except Exception as error:
        raise SkyNomadError(
            f"The connection does not work: {error} Check it with `airflow connections get`."
            + " For GovCloud or China, give --region." * ("region" in provider.setup_flags)
        ) from error


def _take(step: Step, apply: bool) -> bool:
    """Print a setup step, and carry it out if `apply`. Return whether it had yet to be done."""
    try:
        need, why = step.look(), ""
    except Exception as error:  # In a new project, the API that would tell may be off.
        need, why = Need.CREATE, f" (cannot tell if it exists: {error})"
    is_due, made = need is not Need.NOTHING, None
    if apply and is_due:
        try:
            made = step.make(need)
        except BadArgument:  # The step knows the cause, and it is not the connection's rights.
            raise
        except Exception as error:
            raise SkyNomadError(
                printable(f"Could not {need}: {step.what}{why}. {error}")
                + "\nSet-up needs a connection that may grant rights: name one with --conn-id, and "
                "Airflow's own identity with --airflow-identity. It is safe to run again."
            ) from error
    done = f"{need}d" if apply and is_due else need
    print(f"  {done:8}{printable(step.what + why * (not apply))}", flush=True)
    if made and isinstance(made, Remark):
        print(f"{'':10}{printable(made)}", flush=True)
    return is_due
