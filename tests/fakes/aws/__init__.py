"""AWS on loopback: moto, a layer for what moto lacks, and machines that run their user data."""

from tests.fakes.aws.fake import FakeAws

__all__ = ["FakeAws"]
