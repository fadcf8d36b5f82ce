"""This module maps Compute Engine's errors to the causes that the scheduler acts on."""

from __future__ import annotations

import re
from collections.abc import Sequence

from google.api_core.exceptions import GoogleAPICallError
from google.auth.exceptions import RefreshError

from airflow_skynomad.clouds.gcp.api_errors import reasons
from airflow_skynomad.clouds.gcp.operation import Operation
from airflow_skynomad.clouds.interface import Cause, Refused, Request

# An operation says QUOTA_EXCEEDED where a response says quotaExceeded, so both are matched in
# lower case with no underscores. The first row that any of the errors matches wins.
_CODES = {
    Cause.THROTTLED: "ratelimitexceeded|operationrateexceeded|concurrentoperations",
    Cause.QUOTA: "quotaexceeded|ipspaceexhausted",
    Cause.NO_CAPACITY: "resourcepoolexhausted|stockout|insufficientcapacity",
    Cause.CREDENTIALS: "permission|forbidden|accessdenied|accessnotconfigured|autherror",
    Cause.NOT_OFFERED: "unsupportedoperation",
    Cause.INVALID: "invalid|notfound|conditionnotmet|badrequest|externalresource",
}
_STATUSES = {
    400: Cause.INVALID,
    401: Cause.CREDENTIALS,
    403: Cause.CREDENTIALS,
    404: Cause.INVALID,
    412: Cause.INVALID,
    429: Cause.THROTTLED,
}
_NOT_HERE = re.compile(r"(machine|accelerator) ?type.*(does not exist in zone|was not found)", re.I)
_QUOTA = re.compile(r"Quota '([\w:-]+)' exceeded\.\s+Limit: (\d+(?:\.\d+)?(?:E\d+)?)")
_OWN_MACHINE_GONE = re.compile(r"/instances/skynomad-[0-9a-f]{32}-\d+' was not found")
# These errors are temporary, although their codes suggest a wrong setting.
_NO_CAPACITY = re.compile(
    r"reservations? .*does not have available resources|requires reservation to be in READY state"
    rf"|due to preemption|{_OWN_MACHINE_GONE.pattern}"
)
_KEY_FIX = (
    "Check that the key is enabled, and grant Compute Engine's service agent "
    "roles/cloudkms.cryptoKeyEncrypterDecrypter on it; `skynomad doctor` prints the command."
)
_FIXES = {
    Cause.NO_CAPACITY: "It will be tried again.",
    Cause.THROTTLED: "It will be tried again.",
    Cause.QUOTA: "Raise the quota under IAM & Admin > Quotas, or widen a full subnet, to use it.",
    Cause.NOT_OFFERED: "Leave the zone out with Gcp(zones=...), or choose another machine.",
    Cause.CREDENTIALS: "Check the connection and its roles; `skynomad doctor` lists what it lacks.",
    Cause.INVALID: "Correct the placement; `skynomad doctor` checks its image and network.",
}


def refusal_of_call(request: Request, error: Exception) -> Refused | None:
    """Return the `Refused` for a launch call's error, or None if machines may have started."""
    if isinstance(error, RefreshError) and not error.retryable:
        return _refusal(request, Cause.CREDENTIALS, str(error))
    if not isinstance(error, GoogleAPICallError):
        return None
    # Google's library puts the method and the URL first.
    message = re.sub(r"^[A-Z]+ http\S+ ", "", error.message)
    status = int(error.code or 0)
    cause = _cause(reasons(error), message) or _STATUSES.get(status)
    if status >= 500:
        # A bulk request can be turned down for capacity at once, with a 503.
        is_full = cause is Cause.NO_CAPACITY or "does not have enough resources" in message
        cause = Cause.NO_CAPACITY if is_full else None
    return _refusal(request, cause, message) if cause else None


def refusal_of_operation(request: Request, operation: Operation) -> Refused | None:
    """Return the `Refused` for a failed launch operation, or None if its cause is unknown.

    It reads all the errors, since a gang's first says only that too few machines started.
    """
    cause = _cause_of(operation)
    return _refusal(request, cause, describe(operation)) if cause else None


def refusal_of_queue(zone: str, operation: Operation) -> Refused:
    """Return why a flex-start request failed after it had been queued."""
    cause = _cause_of(operation) or Cause.NO_CAPACITY
    what = f"The flex-start request in {zone} ended without a machine"
    return _with_fix(cause, what, describe(operation))


def describe(operation: Operation) -> str:
    """Return the distinct error messages of an operation as one string."""
    errors = operation.errors
    telling = [error for error in errors if error.code != "VM_MIN_COUNT_NOT_REACHED"] or errors
    return " ".join(dict.fromkeys(error.message or error.code for error in telling))


def exceeded_quotas(refusal: Refused) -> dict[str, float]:
    """Return the limit of each quota that a refusal names."""
    return {name: float(limit) for name, limit in _QUOTA.findall(str(refusal))}


def may_leave_a_machine(refusal: Refused) -> bool:
    """Return whether Google lost track of the launch's machine, which may still be running."""
    return bool(_OWN_MACHINE_GONE.search(str(refusal)))


def _cause_of(operation: Operation) -> Cause | None:
    codes = [code for error in operation.errors for code in (error.code, *error.reasons)]
    return None if "INTERNAL_ERROR" in codes else _cause(codes, describe(operation))


def _cause(codes: Sequence[str], message: str) -> Cause | None:
    text = " ".join(codes).lower().replace("_", "")
    cause = next((cause for cause, pattern in _CODES.items() if re.search(pattern, text)), None)
    if cause in (None, Cause.INVALID, Cause.NOT_OFFERED) and _NO_CAPACITY.search(message):
        return Cause.NO_CAPACITY
    return Cause.NOT_OFFERED if cause is Cause.INVALID and _NOT_HERE.search(message) else cause


def _refusal(request: Request, cause: Cause, message: str) -> Refused:
    zone = request.zone
    what = f"gcp {zone.name} refused {request.num_nodes} x {request.mode.label} {zone.machine_type}"
    return _with_fix(cause, what, message)


def _with_fix(cause: Cause, what: str, message: str) -> Refused:
    is_for_key = cause in (Cause.INVALID, Cause.CREDENTIALS) and "Cloud KMS" in message
    fix = _KEY_FIX if is_for_key else _FIXES[cause]
    return Refused(cause, f"{what}: {message.strip().rstrip('.')}.\n{fix}")
