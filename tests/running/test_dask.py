"""Dask clusters whose workers are unfit, or vanish."""

import sys
import threading
import warnings

import numpy as np
import pytest
from ensemble_models import SSA
from helpers import run, same, wait_until

import jostle
from jostle.methods import prepare
from jostle.running.checkpoints import Checkpoint
from jostle.running.state import State
from jostle.running.workers import cluster
from jostle.running.workers.pool import Ended
from jostle.running.workers.tasks import Job, Task

distributed = pytest.importorskip("distributed")


def local_cluster(*, processes):
    return distributed.LocalCluster(
        n_workers=1,
        threads_per_worker=1,
        processes=processes,
        protocol="tcp",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
    )


@pytest.fixture
def client():
    with local_cluster(processes=False) as own, distributed.Client(own) as connected:
        yield connected


def test_a_worker_without_jostle_is_named_and_survives(tmp_path, monkeypatch):
    with local_cluster(processes=True) as own, distributed.Client(own) as client:
        (worker,) = client.run(lambda: sys.modules.update(jostle=None))
        with pytest.raises(jostle.InputError, match=f"not installed on the Dask worker {worker}"):
            run(SSA, "ssa", output=tmp_path / "run", scheduler=client)
        assert not (tmp_path / "run").exists()
        # As if it had joined later.
        monkeypatch.setattr(cluster.Cluster, "_require_jostle", lambda _: None)
        with pytest.raises(jostle.RunError, match=f"{worker} cannot import Jostle"):
            run(SSA, "ssa", output=tmp_path / "run", scheduler=client)
        assert [*client.nthreads()] == [worker]
    assert same(jostle.resume(tmp_path / "run", workers=1, quiet=True), run(SSA, "ssa"))


def test_a_worker_with_another_build_is_refused(client, monkeypatch):
    monkeypatch.setattr(cluster, "code_digest", lambda: threading.current_thread().name)
    with pytest.raises(jostle.RunError, match="another build"):
        run(SSA, "ssa", scheduler=client)


@pytest.mark.parametrize("moment", ["submit", "_collect"])
def test_the_loss_of_all_workers_is_told_and_new_ones_go_on(moment, client, monkeypatch):
    """Also if the last one takes a result with it, which Dask has already announced."""
    original, lost, told = getattr(cluster.Cluster, moment), [], []

    def lose_workers(pool, *arguments):
        if not lost and (moment == "submit" or not pool._done.empty()):
            lost.append(True)
            for worker in client.cluster.workers.values():
                client.sync(worker.close)
            wait_until(lambda: not client.nthreads())
        if lost or moment == "submit":
            original(pool, *arguments)

    def add_worker(message, category, *_):
        if category is jostle.JostleWarning:
            told.append(str(message))
            client.cluster.scale(2)

    monkeypatch.setattr(cluster.Cluster, moment, lose_workers)
    monkeypatch.setattr(cluster, "_DESERTED_SECONDS", 0)
    with warnings.catch_warnings(action="always"):
        warnings.showwarning = add_worker
        result = run(SSA, "ssa", scheduler=client)
    assert ["no workers left" in text for text in told] == [True]
    assert same(result, run(SSA, "ssa"))


def test_a_large_checkpoint_travels_without_a_warning(client, monkeypatch):
    def sizes(task, _):
        yield sum(block.nbytes for block in task.checkpoint.state.blocks)

    monkeypatch.setattr(cluster, "perform_as_worker", sizes)
    checkpoint = Checkpoint(0, 1, 1, State([], [np.ones(19_000_000, np.uint8)]))
    pool = cluster.Cluster(client, None)
    with warnings.catch_warnings(action="error", category=UserWarning):
        pool.submit(7, Task(Job(prepare(SSA), 1, None), range(1), checkpoint, 1.0))
    assert [wait_until(pool.receive), pool.receive()] == [(7, 19_000_000), (7, Ended())]
