"""Acme is a cloud that was written from the page on adding a cloud."""

from dataclasses import dataclass

from airflow_skynomad.cloud_api import Placement, Provider


@dataclass(frozen=True, repr=False)
class Acme(Placement):
    """Machines keep their state in `folder`, and `bucket` is a file:// URL."""

    kind = "acme"

    folder: str
    bucket: str
    machine_type: str = "small"


class AcmeProvider(Provider[Acme]):
    placement = Acme

    def connect(self, placement, account):
        from skynomad_acme.cloud import AcmeCloud

        return AcmeCloud(placement)
