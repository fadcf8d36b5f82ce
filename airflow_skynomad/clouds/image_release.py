"""This module names the default images' Ubuntu release, which decides a job's Python version.

A job keeps one release on all of its machines, since a checkpoint that one version of Python or
PyTorch wrote may not load in another.
"""

from __future__ import annotations

from typing import Protocol, runtime_checkable

from airflow_skynomad.policy.model import Zone

CURRENT_RELEASE = "24.04"
"""New jobs get this release. It has Python 3.12, and PyTorch has no new wheels for 3.10."""
FORMER_RELEASE = "22.04"
"""Versions of this package that recorded no release preferred this one."""


@runtime_checkable
class HasDefaultImage(Protocol):
    """A cloud implements this if it picks a machine image when the placement names none."""

    async def former_image_release(self, zone: Zone, started_at: float) -> str:
        """Return the Ubuntu release in `zone` of a job whose older journal does not record it."""
