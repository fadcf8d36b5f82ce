"""The contract of `Cloud`, on every cloud. The public ones run on emulators, through their SDKs."""

import asyncio

import pytest

from airflow_skynomad.clouds.interface import Cause, Refused
from airflow_skynomad.policy.model import Mode
from airflow_skynomad.testing import CloudContract


class TestBuiltInClouds(CloudContract):
    @pytest.fixture(params=["local", "aws", "gcp"])
    def emulator(self, request):
        return request.getfixturevalue(request.param)

    def test_every_zone_is_quoted_in_both_modes_with_spot_the_cheaper(self, driver):
        quotes = asyncio.run(driver.cloud.quotes(driver.job))
        prices = {(quote.zone, quote.mode): quote.usd_per_hour for quote in quotes}
        for zone, _ in prices:
            assert 0 < prices[zone, Mode.SPOT] < prices[zone, Mode.ON_DEMAND]

    def test_no_capacity_refuses_a_probe(self, driver, emulator):
        emulator.set_capacity(driver.region.name, False)
        driver.reconnect()
        with pytest.raises(Refused) as refusal:
            driver.launch(driver.request(None))
        assert refusal.value.cause is Cause.NO_CAPACITY
        assert not emulator.alive

    def test_egress_between_two_regions_has_a_list_price(self, driver):
        assert 0.01 <= driver.cloud.egress_usd_per_gb(*driver.cloud.regions[:2]) <= 0.05
