"""This module checks the KMS keys that encrypt a launch's disks. Every call blocks.

EC2 accepts a launch, and a dry run, whose key cannot be used. It then ends the instance at once.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

from botocore.exceptions import ClientError

from airflow_skynomad.checkpoints.s3 import error_code
from airflow_skynomad.clouds.aws.account import Account
from airflow_skynomad.clouds.aws.errors import GRANT, reason
from airflow_skynomad.clouds.finding import Health, Verdict

_AWS_MANAGED = "alias/aws/ebs"
_IS_AWS_MANAGED = Health.OK, "Disks are encrypted with AWS's own key for EBS.", ""
_ANOTHER_KEY = f'Set kms_key= to another key of this region, such as "{_AWS_MANAGED}".'


def verdicts(account: Account, region: str, ask: Mapping[str, Any]) -> Iterator[Verdict]:
    """Yield a verdict on each KMS key that the `RunInstances` request `ask` would use."""
    disks = [each["Ebs"] for each in ask["BlockDeviceMappings"] if "Ebs" in each]
    keys = (disk.get("KmsKeyId") for disk in disks if disk.get("Encrypted"))
    for key in dict.fromkeys(keys):
        if key:
            yield _judge(account, region, key, f"the key {key}")
            continue
        try:
            key = account.client("ec2", region).get_ebs_default_kms_key_id()["KmsKeyId"]
        except ClientError as error:
            yield Health.WARNING, f"Could not read the default key for EBS: {reason(error)}", GRANT
        else:
            yield _judge(account, region, key, f"the account's default key for EBS, {key}")


def _judge(account: Account, region: str, key: str, called: str) -> Verdict:
    if key.endswith(_AWS_MANAGED):  # Describing it would create it.
        return _IS_AWS_MANAGED
    kms, uses = account.client("kms", region), f"Disks are encrypted with {called}"
    dies = "EC2 would end each machine as it starts"
    try:
        found = kms.describe_key(KeyId=key)["KeyMetadata"]
        if found["KeyManager"] == "AWS":
            return _IS_AWS_MANAGED
        if found["KeyState"] != "Enabled":
            detail = f"{uses}. Its state is {found['KeyState']}, so {dies}."
            return Health.PROBLEM, detail, f"Enable the key. Or: {_ANOTHER_KEY}"
        if found["KeySpec"] != "SYMMETRIC_DEFAULT":
            detail = f"{uses}. It is not a symmetric encryption key, so {dies}."
            return Health.PROBLEM, detail, _ANOTHER_KEY
        kms.generate_data_key_without_plaintext(KeyId=key, NumberOfBytes=64, DryRun=True)
    except ClientError as error:
        if error_code(error) == "NotFoundException":
            return Health.PROBLEM, f"{uses}. {region} has no such key, so {dies}.", _ANOTHER_KEY
        if error_code(error) == "AccessDeniedException":
            # This is only a warning, since a key's policy may allow just the calls that EC2 makes
            # for us.
            return (
                Health.WARNING,
                f"{uses}. The connection may not use it. Unless it may through EC2, {dies}.",
                f"{GRANT} Then name that identity as a user in the key's policy. "
                "`skynomad doctor --launch` tries the key.",
            )
        if error_code(error) != "DryRunOperationException":
            raise
    return Health.OK, f"{uses}, which the connection may use.", ""
