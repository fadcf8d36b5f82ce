"""This module writes the boot script's section that sets up limits, upgrades, disks and Docker.

The boot goes on if any of these steps fails.
"""

from __future__ import annotations

import shlex
from collections.abc import Mapping

from airflow_skynomad.agent.protocol import BOOT_WARNING, OWN_MACHINE

BEGIN = "# Machine set-up begins."
END = "# Machine set-up ends."
"""An emulator that runs the script as a process must skip everything between `BEGIN` and `END`."""
OPEN_FILES = 1_048_576

# Automatic upgrades are turned off, since one can replace the GPU driver under the job. Removing
# EXTERNALLY-MANAGED lets `sudo pip install` and `uv pip install --system` work on Ubuntu 24.04.
_GENERAL = f"""
export {OWN_MACHINE}=1 PIP_BREAK_SYSTEM_PACKAGES=1
rm -f /usr/lib/python3*/EXTERNALLY-MANAGED
ulimit -n {OPEN_FILES} || ulimit -n hard
ulimit -l unlimited
echo 'APT::Periodic::Enable "0"; DPkg::Lock::Timeout "300";' > /etc/apt/apt.conf.d/99skynomad
systemctl stop --no-block apt-daily.timer apt-daily-upgrade.timer
"""
# The images' own systemd units do not signal the agent at shutdown. This unit does, and keeps
# Docker and the network up until it has saved. The sleep is for a job that powers off as it ends.
_LAST_SAVE = """
echo 'sleep 1; pid=$(cat "$1") && kill $pid && while kill -0 $pid; do sleep 0.2; done' > last-save
systemd-run --quiet --no-block --unit skynomad-last-save -p RemainAfterExit=yes \\
  -p "After=docker.service containerd.service network-online.target" -p TimeoutStopSec=240 \\
  -p "ExecStop=-/bin/bash $PWD/last-save $PWD/agent.pid" /bin/true
"""
# XFS has the reflinks that make a snapshot instant. AWS's GPU images mount the local disks
# themselves, as ext4, which is replaced only while it is empty and unused. Otherwise only blank
# disks are formatted, and no network disk.
_LOCAL_DISKS = f"""
remake_as_xfs() {{
  device=$(findmnt -nt ext4 -o SOURCE $1) mode=$(stat -c %a $1) owner=$(stat -c %u:%g $1)
  [ -b "$device" ] && [ -z "$(ls -AI lost+found $1)" ] && umount $1 || return 0
  mkfs.xfs -qfK $device
  mount -o noatime $device $1 && chown $owner $1 && chmod $mode $1
}}
mount_local_disks() {{
  timeout 60 systemctl start dlami-nvme.service 2>/dev/null
  mountpoint -q /opt/dlami/nvme && remake_as_xfs /opt/dlami/nvme &&
    fast=/opt/dlami/nvme/skynomad && return
  blank=()
  for device in $(lsblk -dnpo NAME,TYPE,RO,MODEL | awk '$2 == "disk" && !$3 &&
      !/zram|Elastic Block|-pd|PersistentDisk/ {{print $1}}'); do
    blkid -p $device >/dev/null; [ $? = 2 ] && blank+=($device)
  done
  device=${{blank[0]:-}}
  [ ${{#blank[@]}} -gt 1 ] && mdadm --create /dev/md/skynomad --run --level 0 \\
    --raid-devices ${{#blank[@]}} "${{blank[@]}}" && device=/dev/md/skynomad
  [ "$device" ] && {{ mkfs.xfs -qK $device || mkfs.ext4 -qm0 -E nodiscard $device; }} &&
    mkdir fast && mount -o noatime $device fast && fast=$PWD/fast
}}
bind() {{ mkdir -p $fast/$1 $2 && mount --bind $fast/$1 $2; }}
mount_local_disks && bind disk disk ||
  export {BOOT_WARNING}="No local SSD could be mounted, so the job's data is on the boot disk."
"""
# Docker's data moves only if the machine has no preloaded images, which the move would hide.
_DOCKER_ON_LOCAL_DISKS = """
if [ "${fast:-}" ] && [ -z "$(timeout 120 docker images --quiet 2>/dev/null)" ]; then
  systemctl stop docker.socket docker.service containerd.service
  bind docker /var/lib/docker && bind containerd /var/lib/containerd
  systemctl start docker.service
fi
"""
_DOCKER_PROXY = """
mkdir -p /etc/systemd/system/docker.service.d
printf %s {unit} > /etc/systemd/system/docker.service.d/skynomad.conf
systemctl daemon-reload; systemctl try-restart docker.service
"""


def machine_setup(*, has_local_disks: bool, has_image: bool, variables: Mapping[str, str]) -> str:
    """Return the shell code that prepares a machine's system before the agent starts."""
    steps = [_GENERAL, _LAST_SAVE, _LOCAL_DISKS * has_local_disks]
    proxies = [f'"{name}={value}"' for name, value in variables.items() if name.endswith("_PROXY")]
    if has_image and proxies:
        unit = f"[Service]\nEnvironment={' '.join(proxies)}\n"
        steps.append(_DOCKER_PROXY.format(unit=shlex.quote(unit)))
    steps.append(_DOCKER_ON_LOCAL_DISKS * (has_local_disks and has_image))
    return "\n".join([BEGIN, *(step.strip() for step in steps if step), END])
