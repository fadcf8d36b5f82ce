"""This module terminates a launch's EC2 instances. Every call blocks."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence

from botocore.exceptions import ClientError

from airflow_skynomad.checkpoints.s3 import error_code
from airflow_skynomad.clouds.aws import instances
from airflow_skynomad.clouds.aws.account import Account
from airflow_skynomad.clouds.aws.known_launches import KnownLaunch, known_launches

_UNKNOWN_ID = "InvalidInstanceID.NotFound"
_DENIED = "UnauthorizedOperation"
"""A tag-based IAM policy also gives this error for an unknown instance ID, which has no tags."""


def end_launch(account: Account, region: str, token: str) -> bool:
    """Terminate the launch's instances that can be found, and return whether that was all.

    The IDs that are known are ended first, so EC2 is asked for a list only if there may be others.
    """
    launches = known_launches(account, region)
    _end(account, region, token, launches.get(token).left, (_UNKNOWN_ID, _DENIED))
    if _has_ended(launches.get(token)):
        return True
    try:
        listed = instances.ids_of(account, region, token)
    except Exception:
        # `DescribeTags` also gives IDs, but instances that it omits may still be running.
        with contextlib.suppress(Exception):
            instances.learn_ids_from_tags(account, region, token)
            _end(account, region, token, launches.get(token).left, (_UNKNOWN_ID, _DENIED))
        if not _has_ended(launches.get(token)):
            raise
    else:
        _end(account, region, token, sorted(listed - launches.get(token).ended), (_UNKNOWN_ID,))
    return _has_ended(launches.get(token))


def check_none_unlisted(account: Account, region: str, token: str) -> None:
    """Raise `TimeoutError` if a recent launch may have instances that EC2 does not list yet.

    If no instance of a launch was ever seen, it never happened or it ended long ago.
    """
    launch = known_launches(account, region).get(token)
    if launch.is_new and not _has_ended(launch):
        missing = ", ".join(launch.left) or f"all {launch.num_nodes} machines of the gang"
        raise TimeoutError(f"aws {region} does not know {missing} yet")


def _has_ended(launch: KnownLaunch) -> bool:
    return launch.is_whole and not launch.left


def _end(
    account: Account, region: str, token: str, ids: Sequence[str], ignored_codes: Sequence[str]
) -> None:
    """Terminate `ids` and record them as ended. Ignore errors whose code is in `ignored_codes`."""
    if not ids:
        return
    try:
        account.client("ec2", region).terminate_instances(InstanceIds=list(ids))
    except ClientError as error:
        if error_code(error) not in ignored_codes:
            raise
        if len(ids) > 1:  # One unknown ID fails the whole call, so try each ID alone.
            for each in ids:
                _end(account, region, token, [each], ignored_codes)
    else:
        known_launches(account, region).add(token, ids, ended=ids)
