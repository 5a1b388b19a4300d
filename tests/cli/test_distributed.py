import socket
import sys
from pathlib import Path

import pandas as pd
import psutil
import torch

from tests.cli import every_scheme
from tests.cli.processes import command, finish
from tests.helpers import TINY, read_metrics, read_summary, read_weights, wait_for_round


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def test_two_ranks_and_two_nodes_give_the_single_process_result():
    every_scheme.run("single")
    torchrun = ["--nnodes=2", "--master-addr=127.0.0.1", f"--master-port={free_port()}", "--run-path"]
    torchrun += ["--start-method=fork"] if sys.platform == "linux" else []
    processes = [command("ranks", "--trainer.devices=2", module=every_scheme.__name__)]
    for rank in (0, 1):
        words = [*torchrun, f"--node-rank={rank}", every_scheme.__file__, "nodes"]
        processes.append(command(*words, module="torch.distributed.run"))
    statuses, outputs = zip(*(finish(process, 400) for process in processes), strict=True)
    assert statuses == (0, 0, 0), outputs
    assert [output.count("Results are in") for output in outputs] == [len(every_scheme.CASES) + 1] * 2 + [0]
    for layout in ("ranks", "nodes"):
        for name in every_scheme.CASES:
            ours, single = Path(layout, name), Path("single", name)
            assert read_summary(ours)["ranks"] == 2
            torch.testing.assert_close(read_weights(ours), read_weights(single))
            pd.testing.assert_frame_equal(read_metrics(ours), read_metrics(single), rtol=1e-4, atol=1e-6)


def test_a_dead_rank_ends_the_job_with_an_error(wfl):
    process = command("fit", *TINY, "--trainer.devices=2", "--rounds=100000", "--run_dir=a")
    try:
        wait_for_round("a", 3, process)
        [other_rank] = psutil.Process(process.pid).children()
        other_rank.kill()
    finally:
        status, output = finish(process, 60)
    assert status not in (0, None), output
    rounds = len(read_metrics("a")) + 1
    assert wfl("fit", "--run_dir=a", "--resume", "--trainer.devices=1", f"--rounds={rounds}").status == 0


def test_two_tasks_with_the_variables_that_srun_sets(wfl):
    job = {"NTASKS": 2, "STEP_NUM_TASKS": 2, "STEP_NUM_NODES": 2, "LOCALID": 0, "CPUS_PER_TASK": 1}
    job["JOB_NAME"] = "interactive"  # as in salloc, where Lightning by itself ignores the tasks
    port, processes = str(free_port()), []
    for rank in (0, 1):
        task = job | {"NTASKS_PER_NODE": 1, "PROCID": rank, "NODEID": rank}
        variables = {f"SLURM_{name}": str(value) for name, value in task.items()}
        processes.append(command("fit", *TINY, "--run_dir=tasks", "--resume", MASTER_PORT=port, **variables))
    statuses, outputs = zip(*map(finish, processes), strict=True)
    assert statuses == (0, 0), outputs
    assert read_summary("tasks")["ranks"] == 2
    assert wfl("fit", *TINY, "--run_dir=single").status == 0
    torch.testing.assert_close(read_weights("tasks"), read_weights("single"))
