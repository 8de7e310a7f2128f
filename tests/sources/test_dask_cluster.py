"""A real cluster of two processes on loopback."""

import numpy as np
import pytest
from models import close, long_only

from pyomo_cvarcut import solve

da = pytest.importorskip("dask.array")
distributed = pytest.importorskip("distributed")


@pytest.fixture(scope="module")
def client():
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            processes=True,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        # Both at once, and not as part of a task whose duration Dask would remember.
        client.run(exec, "import pyomo_cvarcut")
        yield client


@pytest.fixture(scope="module")
def case():
    """A book, the recipe for its matrix, and its optimum from a local copy."""
    book = long_only(10, 40, tail=0.005)
    noise = da.random.default_rng(0).standard_normal((60_000, 40), chunks=(10_000, -1))
    array = noise * np.linspace(0.01, 0.03, 40)
    book.profits, book.limit = array.compute(scheduler="sync"), 0.045
    return book, array, solve(book.model()).objective


def bytes_sent(client):
    """To the client. What the workers send each other is up to Dask."""

    def balance(dask_worker):
        received = sum(entry["total"] for entry in dask_worker.transfer_incoming_log)
        return dask_worker.transfer_outgoing_bytes_total - received

    return sum(client.run(balance).values())


@pytest.mark.parametrize("tee", [False, True])
def test_matrix_stays_on_the_workers(client, case, tee):
    book, array, best = case
    array = array.persist()
    distributed.wait(array)
    before = bytes_sent(client)
    assert solve(book.model(profits=array), tee=tee).objective == close(best)
    assert 0 < bytes_sent(client) - before < 0.5 * book.profits.nbytes


def test_worker_lost_during_the_solve(client, case):
    book, array, best = case
    array = array.persist()
    distributed.wait(array)
    m = book.model(profits=array)
    holdings = client.has_what()
    victim = max(holdings, key=lambda worker: len(holdings[worker]))

    def lose_a_worker(progress):
        if progress.iteration == 1:
            workers = client.cluster.workers.values()
            (nanny,) = (w for w in workers if w.worker_address == victim)
            client.sync(nanny.process.process.kill)

    result = solve(m, callback=lose_a_worker, verify=True)
    assert victim not in client.has_what()
    assert result.objective == close(best) == result.certificate.bound
    assert book.is_feasible(m)
