import _thread
import multiprocessing
import signal
import threading
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
from cases import Case, fit, worst_error

import pymc_partitions as pmp
from pymc_partitions.annealing import driver


def assert_same_draws(model, executor, method):
    here, there = fit(model, method), fit(model, method, executor=executor)
    np.testing.assert_array_equal(there["posterior"]["y_mean"], here["posterior"]["y_mean"])
    np.testing.assert_array_equal(there["particles"]["log_weight"], here["particles"]["log_weight"])


@pytest.mark.long
def test_a_process_pool(small):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        for method in ("ais", "exact", "mcmc", "rashomon"):
            assert_same_draws(small.model(), executor, method)


@pytest.mark.filterwarnings("ignore::ResourceWarning")
@pytest.mark.long
def test_a_dask_cluster(small):
    distributed = pytest.importorskip("dask.distributed")
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    cluster = distributed.LocalCluster(host="127.0.0.1", **options)
    with cluster, distributed.Client(cluster) as client:
        for method in ("ais", "smc"):
            assert_same_draws(small.model(), client.get_executor(), method)
        done = client.run(lambda dask_worker: dask_worker.state.executed_count)
        assert sum(done.values()) >= 16
        with pytest.raises(TypeError, match=r"client.get_executor\(\)"):
            fit(small.model(), executor=client)


@pytest.fixture
def interrupt_at(monkeypatch):
    """Press Ctrl-C as a given block of particles begins; return the count of blocks begun."""

    def arrange(block):
        run, begun = driver.run, []

        def interrupted(*arguments, **options):
            begun.append(None)
            if len(begun) == block:
                # The main thread collects the finished blocks meanwhile.
                threading.Event().wait(0.5)
                _thread.interrupt_main()
                threading.Event().wait(0.5)
            return run(*arguments, **options)

        monkeypatch.setattr(driver, "run", interrupted)
        return begun

    # A process started in the background inherits a handler that ignores Ctrl-C.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield arrange
    signal.signal(signal.SIGINT, previous)


@pytest.mark.parametrize(("block", "shape"), [(20, (4, 16_000)), (6, (2, 8000))])
def test_ctrl_c_returns_the_finished_draws(small, interrupt_at, block, shape):
    begun, before = interrupt_at(block), set(threading.enumerate())
    idata = fit(small.model(), draws=200_000, cores=1)
    assert set(threading.enumerate()) <= before
    assert len(begun) < block + 5
    assert idata["posterior"]["y_mean"].shape[:2] == shape
    assert worst_error(pmp.summary(idata)["mean"], small.exact()) < 0.1


def test_ctrl_c_while_the_means_are_drawn_keeps_the_partitions(small, fits, monkeypatch, caplog):
    def interrupted(*arguments):
        raise KeyboardInterrupt

    expected = pmp.summary(fits("ais"))
    monkeypatch.setattr("pymc_partitions.model.conjugate.block.sample_means", interrupted)
    idata = fit(small.model())
    assert "'y_mean' was not drawn" in caplog.text
    assert pmp.summary(idata).equals(expected)


def test_ctrl_c_before_any_chain_is_finished(interrupt_at):
    interrupt_at(1)
    before = set(threading.enumerate())
    with pytest.raises(KeyboardInterrupt):
        fit(Case.of((3,), 3, seed=0).model(), cores=1)
    assert set(threading.enumerate()) <= before


def test_a_progress_bar(small, capsys):
    fit(small.model(), progressbar=True)
    assert "Annealing" in capsys.readouterr().out
    fit(small.model())
    assert not capsys.readouterr().out
