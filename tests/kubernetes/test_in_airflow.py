"""A real Airflow's worker and triggerer run jobs on a cluster with one GPU."""

import json
from pathlib import Path

from demo.airflow import Airflow
from demo.runs import FINAL_STATES
from tests.fakes.kubernetes.control_plane import wait_for
from tests.fakes.kubernetes.kubelet import IMAGE


def test_a_function_and_a_batchs_shards_take_turns(cluster, kubelet, aws, tmp_path, monkeypatch):
    kubelet.add_node()
    texts, s3 = {f"{n}.txt": f"text {n}".encode() for n in range(9)}, aws.client("s3")
    for name, text in texts.items():
        s3.put_object(Bucket="cluster-state", Key=f"texts/{name}", Body=text)
    env = {"PLACEMENT": json.dumps(cluster.placement().to_dict()), "IMAGE": IMAGE, **aws.env}
    monkeypatch.delenv("AIRFLOW_CONN_KUBERNETES_DEFAULT")
    with Airflow(tmp_path / "airflow", Path(__file__).parent / "dags", env) as airflow:
        airflow.add_connection("kubernetes_default", cluster.env["AIRFLOW_CONN_KUBERNETES_DEFAULT"])
        run = airflow.trigger("on_cluster")
        wait_for(lambda: run.state() in FINAL_STATES, "the run", 300)
        tasks = [run.task("double"), run.task("upper.split"), run.task("upper.shard", 2)]
        logs = "\n".join(task.log().text() for task in [*tasks, run.task("upper.collect")])
        print(logs)
        assert run.state() == "success"
        assert run.task("double").result() == 42
        summary = run.task("upper.collect").result()
    assert (summary["files_done"], summary["cost_usd"]) == (9, 0)
    assert summary["cluster_hours"] > 0
    assert "only if the cluster runs them all at once" in logs
    assert logs.count("On the cluster: 100% of the work") == 2
    for name, text in texts.items():
        found = s3.get_object(Bucket="cluster-state", Key=f"upper/{name}")["Body"].read()
        assert found == text.upper()
    wait_for(cluster.is_empty, "the pods to go")
