"""This package holds the tests that a third-party cloud runs with pytest against its emulator."""

import pytest

pytest.register_assert_rewrite(f"{__name__}.contract")

from airflow_skynomad.testing.contract import CloudContract  # noqa: E402

__all__ = ["CloudContract"]
