import asyncio
import json
import signal
import subprocess
import sys

import pytest

from airflow_skynomad.admin import recorder
from airflow_skynomad.connections import connect_cloud
from airflow_skynomad.errors import BadArgument, SkyNomadError
from airflow_skynomad.markets import recording
from airflow_skynomad.markets.traces import load_trace
from airflow_skynomad.placements import Local


def start(local, out, *flags):
    place = local.placement()
    flags = ["--local", place.root, "--trace", place.trace, "--out", out, "--json", *flags]
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    argv = [sys.executable, "-m", "airflow_skynomad.cli", "record", *map(str, flags)]
    return subprocess.Popen(argv, text=True, **pipes)


def record(places, out, num_nodes=1):
    async def one_round():
        targets = await recorder.find_targets([connect_cloud(place) for place in places])
        await recorder.Recorder(targets, 600, 600, num_nodes).record(out)

    asyncio.run(one_round())


def test_it_states_the_cost_and_launches_nothing_without_a_yes(local, tmp_path):
    process = start(local, tmp_path / "out", "--duration", "1h", "--num-nodes", "3")
    out, err = process.communicate("")
    assert process.returncode == 1
    # 6 rounds of 2 zones of 3 machines, for 2 minutes at $10 an hour.
    assert json.loads(out)["most_usd"] == 12
    assert "at most $12.00" in err
    assert not (tmp_path / "out").exists()
    assert not list(local.folder.glob("cloud/machines/*"))


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_leaves_no_machine_and_a_readable_folder(local, tmp_path, number):
    with start(local, tmp_path / "out", "--duration", "1h") as process:
        print("yes", file=process.stdin, flush=True)
        assert any("Round 1 of 6" in line for line in process.stderr)
        process.send_signal(number)
        assert process.wait() == 128 + number
    assert not local.alive
    assert load_trace(tmp_path / "out")["west-a"].counts == (1,)


def test_simulate_and_local_read_a_recording(local, tmp_path, skynomad):
    local.set_capacity("west", False)
    out = tmp_path / "out"
    record([local.placement()], out, num_nodes=4)
    job = ["--work", "3m", "--deadline", "10m", "--cold-start", "0s", "--num-nodes", "4"]
    result = skynomad("simulate", "--trace", out, *job, "--policy", "optimal", "--json")
    assert json.loads(result.stdout)["cost_usd"] == pytest.approx(4 * 2 * 3 / 60)
    record([Local(tmp_path / "again", out)], tmp_path / "copy", num_nodes=4)
    assert load_trace(tmp_path / "copy") == load_trace(out)
    with pytest.raises(BadArgument, match="is in use"):
        record([local.placement()], out)


def test_clouds_and_machine_types_keep_apart(aws, gcp, tmp_path):
    types = ["g5.xlarge", "g5.2xlarge"]
    places = [aws.placement(["us-east-2"], instance_type=each) for each in types]
    record([*places, gcp.placement()], tmp_path / "out")
    market = load_trace(tmp_path / "out")
    assert {"us-east-2a.g5.xlarge", "us-east-2a.g5.2xlarge"} <= market.keys()
    assert {zone.cloud for zone in market.values()} == {"aws", "gcp"}
    assert not aws.alive
    assert not gcp.alive


def test_an_error_is_not_a_dry_market_and_its_machine_is_ended(aws, tmp_path):
    aws.set_capacity("us-west-2", False)
    aws.fail("ec2:RunInstances", "InternalError", 500, region="us-east-2", after_doing=True)
    record([aws.placement()], tmp_path / "out")
    found = {(zone.region, zone.counts) for zone in load_trace(tmp_path / "out").values()}
    assert found == {("us-west-2", (0,))}
    assert not aws.alive


def test_a_recording_that_learns_nothing_stops_and_frees_its_folder(aws, tmp_path):
    aws.fail("ec2:RunInstances", "UnauthorizedOperation", 403)
    with pytest.raises(SkyNomadError, match="no probe gets an answer"):
        record([aws.placement(["us-east-2"])], tmp_path / "out")
    assert list((tmp_path / "out").iterdir()) == []


def test_a_probe_that_cannot_be_ended_is_named(aws, tmp_path, monkeypatch):
    monkeypatch.setattr(recorder, "TERMINATE_PAUSES", (0.0,))
    aws.fail("ec2:TerminateInstances", "UnauthorizedOperation", 403)
    with pytest.raises(SkyNomadError, match="may still run") as error:
        record([aws.placement(["us-east-2"])], tmp_path / "out")
    assert aws.alive
    assert all(token in str(error.value) for token in aws.alive)


def test_an_unknown_tick_repeats_the_last_answer_and_is_marked(tmp_path):
    zone = recording.ZoneRecording("a", "c", "r", "m", 4.0, [(0, 1.0)], [None, 2, None, 0, None])
    recording.write(tmp_path, [zone], {"gap_seconds": 60})
    assert load_trace(tmp_path)["a"].counts == (2, 2, 2, 0, 0)
    assert json.loads((tmp_path / "a.json").read_text())["metadata"]["unknown_ticks"] == [0, 2, 4]
