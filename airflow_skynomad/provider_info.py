"""This module describes the package to Airflow, through the provider entry point."""

from typing import Any

from airflow_skynomad.settings import declared_options


def get_provider_info() -> dict[str, Any]:
    """Return the operators, triggers, links and settings that this provider adds to Airflow."""
    return {
        "package-name": "airflow-skynomad",
        "name": "SkyNomad",
        "description": "Run checkpointing jobs on the cheapest spot machines, before a deadline.",
        "integrations": [{"integration-name": "SkyNomad", "tags": ["software"]}],
        "operators": [
            {
                "integration-name": "SkyNomad",
                "python-modules": ["airflow_skynomad.operators.skynomad"],
            }
        ],
        "triggers": [
            {
                "integration-name": "SkyNomad",
                "python-modules": ["airflow_skynomad.triggers.skynomad"],
            }
        ],
        "task-decorators": [
            {"name": "skynomad", "class-name": "airflow_skynomad.decorators.skynomad.skynomad_task"}
        ],
        "extra-links": [
            "airflow_skynomad.links.MachineLink",
            "airflow_skynomad.links.OutputLink",
            "airflow_skynomad.links.LogLink",
        ],
        "config": {
            "skynomad": {
                "description": "Settings for SkyNomadOperator.",
                "options": {
                    "deployment": {
                        "description": (
                            "Tells this Airflow's jobs from those of another that shares its cloud "
                            "account and DAGs. If empty, an id is generated once and kept in the "
                            "Variable ``skynomad_deployment``."
                        ),
                        "version_added": "0.1.0",
                        "type": "string",
                        "example": "production",
                        "default": "",
                    },
                    **declared_options(),
                },
            },
        },
    }
