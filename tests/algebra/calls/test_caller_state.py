"""Workers compute under the caller's settings, and keep their own for other work."""

import decimal
import multiprocessing
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import mpmath as mp
import numpy as np
import pytest
import scipy.special as sp
from oracle import run_python

import mtaylor as mt
from mtaylor.algebra.calls.parallel import map_jobs
from mtaylor.errors import muted
from mtaylor.space import limits


@pytest.fixture(scope="module", params=["threads", "processes"])
def executor(request):
    spawn = multiprocessing.get_context("spawn")
    with (
        ThreadPoolExecutor(2) if request.param == "threads" else ProcessPoolExecutor(1, spawn) as e
    ):
        yield e


def scaled_exp(x, k):
    return np.exp(k * x) / 3


def settings(_=None):
    quiet = muted.get()
    return mp.mp.prec, decimal.getcontext().prec, sp.geterr()["domain"], limits.memory_limit, quiet


@pytest.mark.parametrize("digits", [50, 80, 15])
def test_mpmath_numbers_keep_their_digits(executor, digits):
    with mp.workdps(digits):
        points, k = [mp.mpf(i) / 71 for i in range(70)], mp.mpf(1) / 7
        t = mt.expand(scaled_exp, points, 1, args=(k,), batch=True, executor=executor)
        for x, slope in zip(points, t.derivative(1), strict=True):
            assert abs(slope - k * mp.exp(k * x) / 3) < mp.mpf(10) ** -digits


def test_settings_reach_the_worker_and_leave_it_again(executor):
    before = executor.submit(settings).result()
    limit, token = mt.set_memory_limit(12345678), muted.set((mt.BranchWarning,))
    try:
        with mp.workprec(99), decimal.localcontext() as context, sp.errstate(domain="raise"):
            context.prec = 7
            found = list(map_jobs(settings, [0, 1], executor))
    finally:
        mt.set_memory_limit(limit)
        muted.reset(token)
    assert found == [(99, 7, "raise", 12345678, (mt.BranchWarning,))] * 2
    assert executor.submit(settings).result() == before


def test_threads_do_not_share_mpmath():
    threads = set()

    def f(x):
        threads.add(threading.current_thread())
        return x

    with ThreadPoolExecutor(2) as pool:
        mt.expand(f, [mp.mpf(i) for i in range(200)], 1, batch=True, executor=pool)
    assert threads == {threading.current_thread()}


def test_a_dask_worker_with_several_threads(tmp_path):
    pytest.importorskip("distributed")
    run_python(
        """
        import mpmath as mp, numpy as np, mtaylor as mt
        from distributed import Client, LocalCluster

        def f(x, k):
            return mt.special.gamma(x) * k

        with LocalCluster(
            n_workers=1, threads_per_worker=3, processes=True, host="127.0.0.1", protocol="tcp://",
            dashboard_address=None, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        ) as cluster, Client(cluster) as client:
            for mp.mp.dps in (50, 30):
                points = [1 + mp.mpf(i) / 101 for i in range(100)]
                k = mt.variables(mp.mpf(1) / 7, 1, names="k")
                t = mt.expand(f, points, 1, args=(k,), batch=True, executor=client.get_executor())
                for x, slope in zip(points, t.derivative(x0=1)):
                    assert abs(slope - mp.gamma(x) * mp.digamma(x) / 7) < 10.0 ** -mp.mp.dps
            assert client.submit(lambda: mp.mp.prec).result() == 53
        """,
        DASK_TEMPORARY_DIRECTORY=str(tmp_path),
    )
