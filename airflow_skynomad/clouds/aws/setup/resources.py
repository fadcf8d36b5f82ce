"""This module holds the names and the IAM policies that `skynomad setup aws` creates."""

from __future__ import annotations

import json
from importlib import resources
from typing import Any

MACHINE = "skynomad-machine"
"""The machines' role and its instance profile both have this name."""
MACHINE_POLICY = "skynomad"
AIRFLOW_POLICY = "skynomad-airflow"
SPOT_SERVICE = "spot.amazonaws.com"


def in_partition(name: str, partition: str) -> Any:
    """Return a policy with its ARNs in `partition`, such as "aws-us-gov"."""
    return json.loads(json.dumps(document(name)).replace('"arn:aws:', f'"arn:{partition}:'))


def document(name: str) -> Any:
    """Return the policy in the JSON file of that name, which is in this folder."""
    return json.loads(resources.files(__package__).joinpath(name).read_bytes())
