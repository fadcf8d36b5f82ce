"""This module classifies AWS errors by cause, and words them with advice on how to fix them."""

from __future__ import annotations

import re

from botocore import exceptions

from airflow_skynomad.checkpoints.s3 import error_code
from airflow_skynomad.clouds.aws.quotas import quota_of
from airflow_skynomad.clouds.interface import Cause, Refused, Request

_CODES = {
    Cause.NO_CAPACITY: (
        "InsufficientInstanceCapacity InsufficientCapacity InsufficientHostCapacity "
        "UnfulfillableCapacity SpotMaxPriceTooLow ReservationCapacityExceeded"
    ),
    Cause.QUOTA: (
        "MaxSpotInstanceCountExceeded VcpuLimitExceeded InstanceLimitExceeded VolumeLimitExceeded "
        "MaxIOPSLimitExceeded NetworkInterfaceLimitExceeded InsufficientFreeAddressesInSubnet"
    ),
    Cause.NOT_OFFERED: "Unsupported UnsupportedOperation",
    Cause.THROTTLED: (
        "RequestLimitExceeded RequestResourceCountExceeded Throttling ThrottlingException SlowDown"
    ),
    Cause.CREDENTIALS: (
        "AuthFailure UnauthorizedOperation AccessDenied AccessDeniedException 403 Blocked "
        "ExpiredToken ExpiredTokenException RequestExpired InvalidClientTokenId InvalidAccessKeyId "
        "UnrecognizedClientException SignatureDoesNotMatch OptInRequired PendingVerification "
        "AuthFailure.ServiceLinkedRoleCreationNotPermitted"
    ),
}
_CAUSES = {code: cause for cause, codes in _CODES.items() for code in codes.split()}
_NO_CREDENTIALS = (
    exceptions.NoCredentialsError,
    exceptions.PartialCredentialsError,
    exceptions.CredentialRetrievalError,
    exceptions.ProfileNotFound,
)
_DENIED = ("UnauthorizedOperation", "AccessDenied", "AccessDeniedException", "403")
VCPU_QUOTA = ("MaxSpotInstanceCountExceeded", "VcpuLimitExceeded")

GRANT = "Give the connection's identity the policy that `skynomad setup aws` makes."
_FIXES = {
    **dict.fromkeys(_DENIED, GRANT),
    "AuthFailure.ServiceLinkedRoleCreationNotPermitted": (
        "Run once: aws iam create-service-linked-role --aws-service-name spot.amazonaws.com"
    ),
    "InsufficientFreeAddressesInSubnet": "Name a larger subnet in subnets=.",
    "NetworkInterfaceLimitExceeded": "Raise the network interface quota in Service Quotas.",
    "VolumeLimitExceeded": "Lower disk_gb=, or raise the gp3 storage quota in Service Quotas.",
    "MaxIOPSLimitExceeded": "Raise the EBS quota in Service Quotas.",
    "PendingVerification": "Wait for AWS to verify the account for this region.",
    "OptInRequired": "Enable the region, or accept the image's terms in the AWS Marketplace.",
}
_FIXES_BY_CAUSE = {
    Cause.NO_CAPACITY: "",
    Cause.QUOTA: "Raise its quota in Service Quotas.",
    Cause.QUOTA_TOO_LOW: "Raise its quota in Service Quotas.",
    Cause.NOT_OFFERED: "Leave the zone out with zones=, or choose another instance type.",
    Cause.THROTTLED: "It will be asked again shortly.",
    Cause.CREDENTIALS: (
        "Check the credentials of the Airflow connection, and that the account has this region "
        "enabled."
    ),
    Cause.INVALID: "Correct the arguments of Aws(...); `skynomad doctor` checks each.",
}


def cause_of(error: BaseException) -> Cause | None:
    """Return why AWS refused a call, or None if the call may have taken effect."""
    if isinstance(error, Refused):
        return error.cause
    if isinstance(error, _NO_CREDENTIALS):
        return Cause.CREDENTIALS
    if isinstance(error, exceptions.ParamValidationError):
        return Cause.INVALID
    if not isinstance(error, exceptions.ClientError):
        return None
    code, status = error_code(error), error.response["ResponseMetadata"]["HTTPStatusCode"]
    is_our_mistake = status in (400, 404) and code not in ("RequestTimeout", "400", "404")
    return _CAUSES.get(code, Cause.INVALID if is_our_mistake else None)


def reason(error: BaseException) -> str:
    """Return an error's message as a sentence, with AWS's error code if it has one."""
    if not isinstance(error, exceptions.ClientError):
        return f"{str(error).rstrip('.')}."
    message = error.response["Error"].get("Message") or ""
    # Drop this long blob. It differs every time, so repeated errors would all be logged.
    message = re.sub(r"\s*Encoded authorization failure message:.*", "", message).rstrip(".")
    return f"{message} ({error_code(error)} from {error.operation_name})."


def fix(error: BaseException) -> str:
    """Return advice on how to fix an error, or "" if there is none or its message has it."""
    cause = cause_of(error)
    if cause is None or isinstance(error, Refused):
        return ""
    if cause is Cause.INVALID and "iaminstanceprofile" in str(error).lower():
        return (
            "Run `skynomad setup aws --apply` to create the instance profile, or set "
            "instance_profile=."
        )
    if cause is Cause.INVALID and "not eligible for free tier" in str(error).lower():
        return (
            "The account is on AWS's free plan, which has no GPU machines. Upgrade it to the paid "
            "plan in the Billing and Cost Management console."
        )
    return _FIXES.get(error_code(error), _FIXES_BY_CAUSE[cause])


def explain(error: BaseException) -> str:
    """Return an error's message, followed by advice on how to fix it."""
    return f"{reason(error)} {fix(error)}".rstrip()


def refusal(error: Exception, request: Request) -> Refused | None:
    """Return the `Refused` for a launch's error, or None if machines may have started."""
    cause, zone = cause_of(error), request.zone
    if cause is None:
        return None
    why = explain(error)
    if error_code(error) in VCPU_QUOTA and (quota := quota_of(zone.machine_type, request.mode)):
        why = f'{reason(error)} Raise "{quota.name}" in Service Quotas for {zone.region.name}.'
    wanted = f"{request.num_nodes} x {zone.machine_type} {request.mode.label}"
    return Refused(cause, f"aws {zone.name} refused {wanted}: {why}")
