import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from distributed import Client, LocalCluster

import retas_gpu as rg
from retas_gpu.tasks import workers
from tests.support.samples import MODEL, ROOT, simulated


@pytest.fixture(scope="module")
def fit():
    return rg.fit(simulated(days=300, start=20), background=MODEL.background)


@pytest.mark.slow
def test_the_spread_agrees_with_the_hessian(fit):
    table = rg.bootstrap(fit, 60, seed=1)
    assert table.attrs["failed"] == 0
    for name in ("shape", "scale", "p", "sigma_x", "b"):
        assert table[name].std() == pytest.approx(fit.stderr[name], rel=0.35)
        assert abs(table[name].mean() - fit.params[name]) < 0.7 * fit.stderr[name]


@pytest.mark.slow
def test_dask_and_threads_give_the_serial_result(fit):
    serial = rg.bootstrap(fit, 6, seed=1)
    assert serial["p"].nunique() == 6
    with ThreadPoolExecutor(3) as threads:
        assert rg.bootstrap(fit, 6, seed=1, executor=threads).equals(serial)
    loopback = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "worker_dashboard_address": "127.0.0.1:0",
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **loopback) as cluster,
        Client(cluster) as client,
    ):
        assert rg.bootstrap(fit, 6, seed=1, executor=client.get_executor()).equals(serial)


@pytest.mark.slow
def test_failed_fits_are_counted_and_shown(fit):
    with pytest.warns(rg.RetasWarning, match=r"\d+ of 10 bootstrap fits failed"):
        table = rg.bootstrap(fit, 10, seed=1, max_events=len(fit.catalog.t))
    failed = table[~table["converged"]]
    assert 0 < len(failed) == table.attrs["failed"] < len(table) == 10
    assert failed["p"].isna().all()
    assert failed["error"].str.contains("limit").all()


@pytest.mark.slow
def test_the_background_can_be_refitted():
    fit = rg.fit(simulated(days=200))
    held, refitted = (
        rg.bootstrap(fit, 2, seed=1, refit_background=choice) for choice in (False, True)
    )
    assert held["n_events"].equals(refitted["n_events"])
    assert (held["scale"] != refitted["scale"]).all()


@pytest.mark.slow
def test_the_study_does_not_depend_on_its_workers():
    def tables(workers):
        command = [
            sys.executable,
            ROOT / "scripts/simulation_study.py",
            "--n",
            "3",
            "--workers",
            workers,
        ]
        return subprocess.check_output(command, encoding="utf-8").splitlines()[:-1]

    one = tables("1")
    assert one == tables("2")
    assert sum("0 fits failed" in line for line in one) == 2


class CountsItsCopies:
    copies = 0

    def __reduce__(self):
        type(self).copies += 1
        return type(self), ()

    def __call__(self, number):
        return number**2


@pytest.mark.slow
def test_dask_gets_the_task_once():
    options = {"processes": False, "host": "127.0.0.1", "protocol": "tcp://"}
    with (
        LocalCluster(n_workers=1, dashboard_address=None, **options) as cluster,
        Client(cluster) as client,
    ):
        found = workers.map_in_order(CountsItsCopies(), range(30), client.get_executor(), False)
    assert found == [k**2 for k in range(30)]
    assert CountsItsCopies.copies <= 3


def test_workers_share_out_the_cores_that_the_process_may_use(monkeypatch):
    monkeypatch.setattr(workers.os, "cpu_count", lambda: 128)
    monkeypatch.setattr(workers.os, "sched_getaffinity", lambda _: {4, 5, 6, 7}, raising=False)
    monkeypatch.setattr(workers, "ProcessPoolExecutor", lambda *arguments: arguments[-1])
    assert workers.process_pool(2) == (2,)
