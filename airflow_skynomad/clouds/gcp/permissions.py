"""This module lists the IAM permissions that Airflow needs, which `skynomad setup gcp` grants."""

ON_PROJECT = (
    "compute.acceleratorTypes.get",
    "compute.disks.create",
    "compute.disks.setLabels",
    "compute.instances.create",
    "compute.instances.delete",
    "compute.instances.list",
    "compute.instances.setLabels",
    "compute.instances.setMetadata",
    "compute.instances.setServiceAccount",
    "compute.instances.setTags",
    "compute.machineTypes.get",
    "compute.regions.get",
    "compute.subnetworks.use",
    "compute.subnetworks.useExternalIp",
    "compute.zoneOperations.get",
    "resourcemanager.projects.get",
)
FOR_SCORES = "compute.advice.capacity"
FOR_CONSOLES = {
    "compute.instances.getSerialPortOutput": "a machine that cannot reach its bucket cannot say why"
}
FOR_FLEX_START = {
    "compute.zoneOperations.list": "a flex-start request that fails in the queue cannot say why"
}
FOR_GANGS = {
    f"compute.resourcePolicies.{verb}": "gangs get no compact placement"
    for verb in ("create", "get", "use")
}
"""These three tables map each optional permission to what a job loses without it."""
ON_BUCKET = (
    "storage.buckets.get",
    "storage.objects.create",
    "storage.objects.delete",
    "storage.objects.get",
    "storage.objects.list",
)
