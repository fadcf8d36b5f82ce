"""The simple auth manager has no rights per DAG, so two users lose some here."""

from airflow.api_fastapi.auth.managers.models.resource_details import DagAccessEntity
from airflow.api_fastapi.auth.managers.simple.simple_auth_manager import SimpleAuthManager


class DagRights(SimpleAuthManager):
    def is_authorized_dag(self, *, user, access_entity=None, details=None, **rest):
        lacks = {"no-dag": DagAccessEntity.TASK_INSTANCE, "no-xcom": DagAccessEntity.XCOM}
        is_guarded = details and details.id == "nightly_finetune"
        if is_guarded and access_entity and lacks.get(user.username) == access_entity:
            return False
        return super().is_authorized_dag(
            user=user, access_entity=access_entity, details=details, **rest
        )
