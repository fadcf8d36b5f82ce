title: SkyNomad machine
description: Reads and writes checkpoints, and deletes the machine when its job ends.
stage: GA
includedPermissions:
  - compute.instances.delete
  - storage.objects.create
  - storage.objects.delete
  - storage.objects.get
  - storage.objects.list
