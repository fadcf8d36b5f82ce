"""Gets a login for the container registry of the machine's cloud, with the machine's identity."""

from __future__ import annotations

import base64
import importlib
import re
from typing import NamedTuple

_ECR = re.compile(r"\d{12}\.dkr\.ecr(?:-fips)?\.([a-z0-9-]+)\.amazonaws\.com(?:\.cn)?")
_GOOGLE = re.compile(r"[a-z0-9-]+-docker\.pkg\.dev|(?:[a-z]+\.)?gcr\.io")


class Login(NamedTuple):
    """A `Login` holds the credentials for `docker login`."""

    host: str
    user: str
    password: str


def registry_login(image: str, store_url: str) -> Login | None:
    """Return a login for the image's registry, or None if it is not in the machine's cloud.

    The bucket's URL tells which cloud that is.
    """
    host = image.partition("/")[0]
    if store_url.startswith("s3://") and (ecr := _ECR.fullmatch(host)):
        client = importlib.import_module("boto3").Session().client("ecr", region_name=ecr[1])
        token = client.get_authorization_token()["authorizationData"][0]["authorizationToken"]
        user, _, password = base64.b64decode(token).decode().partition(":")
        return Login(host, user, password)
    if store_url.startswith("gs://") and _GOOGLE.fullmatch(host):
        scopes = ["https://www.googleapis.com/auth/cloud-platform"]
        credentials, _ = importlib.import_module("google.auth").default(scopes)
        credentials.refresh(importlib.import_module("google.auth.transport.requests").Request())
        return Login(host, "oauth2accesstoken", credentials.token)
    return None
