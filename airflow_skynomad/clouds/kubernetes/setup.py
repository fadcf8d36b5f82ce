"""Creates the roles that Airflow needs in a cluster, and grants them."""

from __future__ import annotations

from functools import partial

from airflow_skynomad.clouds.kubernetes.api import Api, ApiError, Resource
from airflow_skynomad.clouds.kubernetes.roles import RBAC, manifests, namespace_in, subjects_of
from airflow_skynomad.clouds.setup import Need, SetupOptions, Step, need_of


class ClusterSetup:
    """This sets up one namespace. By default, it grants the roles to the connection's identity."""

    def __init__(self, api: Api, options: SetupOptions) -> None:
        self._api, self._namespace = api, namespace_in(options)
        self._identities = options.airflow_identity or user_of(api)
        self.account = f"namespace {self._namespace} of the cluster {api.host}"

    def steps(self) -> list[Step]:
        return [
            Step(self._describe(each), partial(self._look, each), partial(self._make, each))
            for each in manifests(self._namespace, subjects_of(self._identities))
        ]

    def _describe(self, wanted: Resource) -> str:
        rights = (
            f"{', '.join(rule['verbs'])} {' and '.join(rule['resources'])}"
            for rule in wanted.get("rules", ())
        )
        what = "; ".join(rights) or f"grants it to {self._identities}"
        return f"{wanted['kind']} {wanted['metadata']['name']}: {what}"

    def _look(self, wanted: Resource) -> Need:
        found = self._read(wanted)
        return need_of(found, found and _updated(found, wanted))

    def _make(self, wanted: Resource, need: Need) -> None:
        if found := self._read(wanted):
            self._api.call("PUT", _path(wanted), _updated(found, wanted))
        else:
            self._api.call("POST", _path(wanted).rpartition("/")[0], wanted)

    def _read(self, wanted: Resource) -> Resource | None:
        try:
            return self._api.call("GET", _path(wanted))
        except ApiError as error:
            if error.status != 404:
                raise
            return None


def user_of(api: Api) -> str:
    """Return the connection's user name in the cluster. Asking for it needs no special right."""
    review = {"apiVersion": "authentication.k8s.io/v1", "kind": "SelfSubjectReview"}
    answer = api.call("POST", "/apis/authentication.k8s.io/v1/selfsubjectreviews", review)
    return str(answer["status"]["userInfo"]["username"])


def _updated(found: Resource, wanted: Resource) -> Resource:
    """Return an existing role with our rules, or an existing binding with our subjects added.

    A binding keeps its other subjects, since another Airflow may be among them.
    """
    if "rules" in wanted:
        return found | {"rules": wanted["rules"]}
    had = found.get("subjects") or []
    return found | {"subjects": had + [each for each in wanted["subjects"] if each not in had]}


def _path(resource: Resource) -> str:
    metadata = resource["metadata"]
    inside = f"namespaces/{metadata['namespace']}/" if "namespace" in metadata else ""
    return f"/apis/{RBAC}/v1/{inside}{resource['kind'].lower()}s/{metadata['name']}"
