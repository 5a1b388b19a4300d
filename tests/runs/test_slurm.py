"""Variables as the manuals of srun, sbatch and salloc define them stand in for SLURM."""

import os
from types import SimpleNamespace

import psutil
import pytest
from lightning import Trainer

from tests.helpers import TINY
from wfl_lightning import InputError
from wfl_lightning.runs.slurm import check_slurm_launch, cluster_plugins, launcher_config
from wfl_lightning.support.machine import usable_cores, usable_memory

FIRST_TASK = {"JOB_ID": 71, "JOB_NAME": "job.sh", "PROCID": 0, "LOCALID": 0, "NODEID": 0}
TWO_NODES = {"NTASKS": 2, "NTASKS_PER_NODE": 1, "NNODES": 2, "STEP_NUM_TASKS": 2, "STEP_NUM_NODES": 2}


@pytest.fixture
def slurm(monkeypatch):
    def set_variables(**variables):
        for name, value in (FIRST_TASK | variables).items():
            monkeypatch.setenv(f"SLURM_{name}", str(value))

    return set_variables


def trainer_of_wfl(**overrides):
    layout = {"devices": 1} | launcher_config().get("trainer", {}) | overrides
    return Trainer(accelerator="cpu", logger=False, plugins=cluster_plugins(), **layout)


@pytest.mark.parametrize(
    ("variables", "ranks"),
    [
        pytest.param(TWO_NODES | {"JOB_NAME": "interactive"}, 2, id="srun in salloc"),
        pytest.param({"NTASKS": 4, "STEP_NUM_TASKS": 4, "STEP_NUM_NODES": 1}, 4, id="srun with --ntasks alone"),
        pytest.param(TWO_NODES | {"NTASKS": 8, "NNODES": 4}, 2, id="a step on part of the job"),
        pytest.param({"NTASKS": 4, "NNODES": 1}, 1, id="a batch script without srun"),
    ],
)
def test_the_ranks_are_the_tasks_that_srun_started(slurm, variables, ranks):
    slurm(**variables)
    trainer = trainer_of_wfl()
    check_slurm_launch(trainer)
    assert trainer.world_size == ranks
    assert ranks == 1 or trainer.strategy.cluster_environment.creates_processes_externally


def test_one_task_starts_its_own_ranks(slurm):
    slurm(NTASKS=1, NNODES=1)
    trainer = trainer_of_wfl(devices=2)
    assert (trainer.world_size, trainer.strategy.cluster_environment.creates_processes_externally) == (2, False)


def test_a_command_typed_into_sruns_shell_has_no_peers(slurm, monkeypatch):
    slurm(**TWO_NODES, TASK_PID=os.getppid())
    monkeypatch.setattr(psutil.Process, "terminal", lambda process: "/dev/pts/0")
    assert launcher_config() == {}


def test_ranks_meet_on_their_own_steps_first_node_and_port(slurm, monkeypatch):
    monkeypatch.delenv("MASTER_ADDR")
    monkeypatch.delenv("MASTER_PORT", raising=False)
    ports = set()
    for job, step in ((71, 0), (71, 1), (72, 0)):
        slurm(**TWO_NODES, JOB_ID=job, STEP_ID=step, NODELIST="node[01-04]", STEP_NODELIST="node[03-04]")
        [environment] = cluster_plugins()
        assert environment.main_address == "node03"
        ports.add(environment.main_port)
    assert len(ports) == 3


@pytest.mark.parametrize(
    ("variables", "flag", "cause"),
    [
        (TWO_NODES | {"STEP_NUM_TASKS": 3}, "--seed=0", "3 tasks unevenly over 2 nodes"),
        (TWO_NODES | {"STEP_NUM_TASKS": 4, "STEP_TASKS_PER_NODE": "3,1"}, "--seed=0", "unevenly"),
        (TWO_NODES, "--trainer.devices=2", "--nodes 2 --ntasks-per-node 2"),
        (TWO_NODES, "--trainer.num_nodes=1", "1 task(s) on each of 2 node(s)"),
        ({"NTASKS": 2, "NNODES": 2}, "--trainer.num_nodes=2", "srun --nodes 2"),
    ],
)
def test_a_layout_that_cannot_work_is_refused(wfl, slurm, variables, flag, cause):
    slurm(**variables)
    result = wfl("fit", *TINY, flag)
    assert (result.status, cause in result.err) == (2, True), result.err


@pytest.mark.parametrize(
    ("variables", "layout", "cause"),
    [
        ({"NTASKS": 1}, {"devices": 2}, "--ntasks-per-node 2"),
        ({"NTASKS": 2, "NTASKS_PER_NODE": 2}, {"devices": 2}, "srun"),
        (TWO_NODES | {"JOB_NAME": "interactive"}, {"devices": 1, "num_nodes": 2}, "job named 'interactive'"),
    ],
)
def test_a_stock_trainer_whose_ranks_would_not_meet_is_refused(slurm, variables, layout, cause):
    slurm(**variables)
    with pytest.raises(InputError, match=cause):
        check_slurm_launch(Trainer(accelerator="cpu", logger=False, **layout))


@pytest.mark.parametrize(
    ("variables", "ranks_here", "cores"),
    [
        pytest.param({}, 2, 32, id="nothing granted"),
        pytest.param({"CPUS_PER_TASK": 8, "CPUS_ON_NODE": 8}, 2, 4, id="one task, two ranks"),
        pytest.param({"CPUS_PER_TASK": 8, "CPUS_ON_NODE": 16, "STEP_NUM_TASKS": 2}, 2, 8, id="a task for each rank"),
        pytest.param({"CPUS_ON_NODE": 12, "STEP_NUM_TASKS": 4}, 4, 3, id="tasks share the node"),
        pytest.param({"CPUS_PER_TASK": 8, "CPUS_ON_NODE": 2, "STEP_NUM_TASKS": 2}, 2, 1, id="srun did not inherit"),
        pytest.param(TWO_NODES | {"CPUS_PER_TASK": 8}, 4, 2, id="torchrun in each task"),
    ],
)
def test_a_rank_takes_its_share_of_the_cores(slurm, monkeypatch, variables, ranks_here, cores):
    monkeypatch.setattr("loky.cpu_count", lambda: 64)
    slurm(**variables)
    assert usable_cores(ranks_here) == cores


@pytest.mark.parametrize(
    ("variables", "megabytes"),
    [({"MEM_PER_NODE": 300}, 300), ({"MEM_PER_CPU": 100, "CPUS_ON_NODE": 4}, 400), ({"MEM_PER_NODE": 0}, 500)],
)
def test_memory_is_within_the_grant(slurm, monkeypatch, variables, megabytes):
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=500 * 2**20))
    monkeypatch.setattr(psutil.Process, "memory_info", lambda process: SimpleNamespace(rss=0))
    slurm(**variables)
    assert usable_memory() == megabytes * 2**20
