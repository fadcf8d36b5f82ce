"""Builds the environment variables that tell a job its folders and its place in the gang."""

from __future__ import annotations

from airflow_skynomad.agent.disk import CHECKPOINT, OUTPUT, Disk
from airflow_skynomad.agent.gang.members import Gang
from airflow_skynomad.agent.protocol import Program
from airflow_skynomad.agent.run.environment import LOOPBACK
from airflow_skynomad.agent.run.folders import Folders


def job_variables(gang: Gang, disk: Disk, folders: Folders, program: Program) -> dict[str, str]:
    leader = gang.members[0]
    variables = {
        "SKYNOMAD_CHECKPOINT_DIR": str(folders.for_the_job[CHECKPOINT]),
        "SKYNOMAD_OUTPUT_DIR": str(folders.for_the_job[OUTPUT]),
        "SKYNOMAD_INPUT_DIR": str(disk.inputs),
        "SKYNOMAD_PROGRESS_FILE": str(disk.progress_file),
        "SKYNOMAD_COMMIT_FILE": str(disk.commit_file),
        "SKYNOMAD_COMMIT_PIPE": str(disk.commit_pipe),
        "SKYNOMAD_SAVE_FILE": str(disk.save_file),
        "SKYNOMAD_NODE_RANK": str(gang.rank),
        "SKYNOMAD_NUM_NODES": str(gang.size),
        "MASTER_ADDR": (gang.size > 1 and leader.address) or LOOPBACK,
    }
    if program.shard:
        variables["SKYNOMAD_FILES"] = str(disk.files_list)
        variables["SKYNOMAD_DONE_FILE"] = str(disk.done_file)
    if leader.port and "MASTER_PORT" not in program.env:
        variables["MASTER_PORT"] = str(leader.port)
    return variables
