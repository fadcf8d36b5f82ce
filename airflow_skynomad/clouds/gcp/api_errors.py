"""This module reads the details that Google's APIs give with an error."""

from __future__ import annotations

from typing import Any

from google.api_core.exceptions import Forbidden, GoogleAPICallError, from_http_response
from requests import Response


class ApiDisabled(Forbidden):
    """An API is disabled in the project that Google charges the call to, often the caller's own."""

    def __init__(self, service: str, project: str) -> None:
        message = f"{service} is disabled in the project {project}, which the call counts against"
        super().__init__(message)
        self.service, self.project = service, project

    def __str__(self) -> str:
        return str(self.message)


def how_to_enable(project: str, *services: str) -> str:
    """Return advice for the user on how to enable these APIs in a project."""
    command = f"gcloud services enable {' '.join(services)} --project {project}"
    return f"Run `skynomad setup gcp --apply`, or `{command}`."


def from_response(response: Response) -> GoogleAPICallError:
    """Return the exception for a response that is not OK."""
    error: GoogleAPICallError = from_http_response(response)
    for info in _error_infos(error):
        about = info.get("metadata", {})
        if info["reason"] == "SERVICE_DISABLED" and {"service", "consumer"} <= about.keys():
            return ApiDisabled(about["service"], about["consumer"].rpartition("/")[2])
    return error


def reasons(error: GoogleAPICallError) -> list[str]:
    """Return the error's codes, such as "rateLimitExceeded".

    The error's `reason` attribute is avoided, since it raises `AttributeError` for one read from
    JSON.
    """
    older = [each.get("reason", "") for each in error.errors if isinstance(each, dict)]
    return older + [info["reason"] for info in _error_infos(error)]


def _error_infos(error: GoogleAPICallError) -> list[Any]:
    return [each for each in error.details if isinstance(each, dict) and "reason" in each]
