"""These tests load folders that are laid out as in skypilot-org/spot-traces."""

import json

import pytest

from airflow_skynomad import Local
from airflow_skynomad.errors import BadArgument
from airflow_skynomad.markets.flat_prices import EVERYWHERE, FlatPrices
from airflow_skynomad.markets.traces import load_trace

FLAT = FlatPrices({EVERYWHERE: 0.9}, {EVERYWHERE: 3.06})


def write(folder, **counts):
    for stem, data in counts.items():
        content = {"metadata": {"gap_seconds": 300}, "data": data}
        (folder / f"{stem}.json").write_text(json.dumps(content))
    return folder


@pytest.mark.parametrize(
    ("stem", "place"),
    [
        ("us-east-1a_v100_1", ("aws", "us-east-1", "us-east-1a")),
        ("us-gov-west-1b_intel_64", ("aws", "us-gov-west-1", "us-gov-west-1b")),
        ("us-central1-c_c3-88", ("gcp", "us-central1", "us-central1-c")),
        ("europe-west10-a", ("gcp", "europe-west10", "europe-west10-a")),
    ],
)
def test_a_file_name_gives_the_cloud_region_and_zone(tmp_path, stem, place):
    [trace] = load_trace(write(tmp_path, **{stem: [16, 3]}), flat=FLAT).values()
    assert (trace.cloud, trace.region, trace.name, trace.counts) == (*place, (16, 3))


def test_the_narrowest_price_holds(tmp_path):
    write(tmp_path, **{"us-east-1a_x": [1], "us-east-1b_x": [1, 1], "us-west-2a_x": [1]})
    flat = FlatPrices({"us-east-1a": 1, "us-east-1": 2, EVERYWHERE: 3}, {EVERYWHERE: 4})
    market = load_trace(tmp_path, flat=flat)
    assert [trace.spot_usd_per_hour(0) for trace in market.values()] == [1, 2, 3]


def test_two_files_for_a_zone_are_ambiguous_until_a_machine_is_chosen(tmp_path):
    write(tmp_path, **{"us-west-2a_k80_1": [1], "us-west-2a_v100_8": [0]})
    with pytest.raises(BadArgument, match=r"ambiguous.*2a_k80_1.json, us-west-2a_v100_8.json"):
        load_trace(tmp_path, flat=FLAT)
    with pytest.raises(BadArgument, match="Did you mean 'v100_8'"):
        load_trace(tmp_path, machine="v100", flat=FLAT)
    assert load_trace(tmp_path, machine="v100_8", flat=FLAT)["us-west-2a"].counts == (0,)


@pytest.mark.parametrize(
    ("stem", "flat", "cause"),
    [
        ("us-east-1a_x", FlatPrices({"us-west-2": 1}, FLAT.on_demand), "has no spot price"),
        ("us-east-1a_x", FlatPrices(FLAT.spot), "has no on-demand price"),
        ("us-east-1a_x", FlatPrices({**FLAT.spot, "us-east1": 1}, FLAT.on_demand), "no zone or"),
        ("rack_7", FLAT, "region of zone 'rack_7' cannot be told"),
    ],
)
def test_a_price_or_region_is_never_guessed(tmp_path, stem, flat, cause):
    with pytest.raises(BadArgument, match=cause):
        load_trace(write(tmp_path, **{stem: [1]}), flat=flat)


def test_local_takes_the_same_names_beside_a_price_file_which_flat_prices_override(tmp_path):
    (write(tmp_path, **{"us-east-1a_v100_1": [4]}) / "prices.csv").write_text(
        "cloud,region,zone,from_second,spot_usd_per_hour,on_demand_usd_per_hour\n"
        "aws,us-east-1,us-east-1a,0,1.5,3\n"
    )
    local = Local(tmp_path / "root", trace=tmp_path, zones=["us-east-1a"])
    assert load_trace(local.trace, local.zones)["us-east-1a"].spot_usd_per_hour(0) == 1.5
    [trace] = load_trace(tmp_path, flat=FlatPrices(FLAT.spot)).values()
    assert (trace.spot_usd_per_hour(0), trace.on_demand_usd_per_hour) == (0.9, 3)
