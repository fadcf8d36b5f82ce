title: SkyNomad for Airflow
description: Launches and ends machines, and keeps checkpoints in buckets.
stage: GA
includedPermissions:
  - compute.acceleratorTypes.get
  - compute.disks.create
  - compute.disks.setLabels
  - compute.instances.create
  - compute.instances.delete
  - compute.instances.list
  - compute.instances.setLabels
  - compute.instances.setMetadata
  - compute.instances.setServiceAccount
  - compute.instances.setTags
  - compute.machineTypes.get
  - compute.regions.get
  - compute.subnetworks.use
  - compute.subnetworks.useExternalIp
  - compute.zoneOperations.get
  - resourcemanager.projects.get
  - storage.buckets.get
  - storage.objects.create
  - storage.objects.delete
  - storage.objects.get
  - storage.objects.list
  # Not needed if the placement names a bucket for every region.
  - storage.buckets.create
  # Only for an image of your own.
  - compute.images.useReadOnly
  # Only to tell why a machine could not reach its bucket.
  - compute.instances.getSerialPortOutput
  # Only for gangs' compact placement.
  - compute.resourcePolicies.create
  - compute.resourcePolicies.get
  - compute.resourcePolicies.use
  # Only for gpus=.
  - compute.acceleratorTypes.list
  - compute.machineTypes.list
  # Only for reservations=.
  - compute.reservations.list
  # Only to tell why a flex-start request failed in the queue.
  - compute.zoneOperations.list
  # Only for an account of another project, so that its calls can count against this one.
  - serviceusage.services.use
  # Only for capacity_scores=True.
  - compute.advice.capacity
  # Only for `skynomad doctor`.
  - cloudkms.cryptoKeys.getIamPolicy
  - cloudkms.keyRings.getIamPolicy
  - cloudquotas.quotas.get
  - compute.firewalls.list
  - compute.images.get
  - compute.images.getFromFamily
  - compute.projects.get
  - compute.routers.list
  - compute.subnetworks.get
  - compute.subnetworks.list
