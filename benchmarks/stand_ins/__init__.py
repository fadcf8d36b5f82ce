"""This package emulates both clouds on one loopback port, using little processor time.

The vendors' SDKs reach them through ordinary Airflow connections, so nothing is patched.
"""
