import multiprocessing
import sys
import threading
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from oracle import compiled_only, run_python

import mtaylor as mt

POINT = np.array([0.1, 0.2, 0.3, 0.4])
POINTS = np.random.default_rng(0).uniform(-1, 1, (130, 4))


@pytest.fixture(scope="module", params=["threads", "processes"])
def executor(request):
    spawn = multiprocessing.get_context("spawn")
    with (
        ThreadPoolExecutor(3) if request.param == "threads" else ProcessPoolExecutor(2, spawn) as e
    ):
        yield e


def model(x, k=1.0):
    y = np.exp(np.sin(k * x @ x)) / (2 + x[0])
    return [y, abs(x[1]) * x[2] / 1e6 if x[3] > 0 else y * y]


def oscillating(x):
    return np.exp(1j * x[0] * x[1])


def failing(x):
    raise KeyError("from the worker")


def singular(x):
    return [np.sqrt(x[0] - 0.1), abs(x[1] - 0.2)]


def chatty(x):
    warnings.warn("the user's own", FutureWarning, stacklevel=1)
    return x[0]


@pytest.mark.parametrize(
    ("f", "point", "order", "options"),
    [
        (model, POINT, 8, {"method": "directional"}),
        (model, POINT, 8, {"method": "directional", "scheme": "leja", "scale": 2}),
        (model, POINT, 5, {"method": "directional", "args": (mt.variables(1, 1),)}),
        (oscillating, POINT, 6, {"method": "directional"}),
        (model, POINTS, 3, {"batch": True}),
        (model, POINTS[:3], 2, {"batch": True, "method": "directional"}),
    ],
)
def test_results_equal_the_serial_ones(executor, f, point, order, options):
    found = mt.expand(f, point, order, executor=executor, **options)
    serial = mt.expand(f, point, order, **options)
    assert found.space == serial.space
    assert_array_equal(found.coefficients, serial.coefficients)


def test_series(executor):
    found = mt.directional.series(model, POINT, POINTS, 4, executor=executor)
    assert_array_equal(found, mt.directional.series(model, POINT, POINTS, 4))


@pytest.mark.parametrize(
    ("point", "options"), [(POINT, {"method": "directional"}), (POINTS, {"batch": True})]
)
def test_every_worker_gets_a_strip(point, options, monkeypatch):
    class Counting(ThreadPoolExecutor):
        tasks = 0

        def submit(self, *given):
            self.tasks += 1
            return super().submit(*given)

    monkeypatch.setattr("os.cpu_count", lambda: 3)
    with Counting(3) as pool:
        mt.expand(np.sum, point, 7, executor=pool, **options)
    assert pool.tasks >= 3


def test_exceptions_reach_the_caller(executor):
    with pytest.raises(KeyError, match="from the worker"):
        mt.expand(failing, POINT, 8, method="directional", executor=executor)
    with pytest.raises(KeyError, match="from the worker"):
        mt.expand(failing, POINTS, 1, batch=True, executor=executor)


def test_warnings_arrive_once_and_errstate_holds(executor):
    def run():
        return mt.expand(singular, POINT, 8, method="directional", executor=executor)

    with pytest.warns(RuntimeWarning) as caught:
        run()
    assert sorted(w.category.__name__ for w in caught) == ["BranchWarning", "DomainWarning"]
    with np.errstate(all="ignore"), pytest.warns(mt.BranchWarning):
        run()
    with np.errstate(all="raise"), pytest.raises(mt.DomainError, match="sqrt"):
        run()
    with pytest.warns(FutureWarning, match="the user's own"):
        mt.expand(chatty, POINTS, 1, batch=True, executor=executor)


@pytest.mark.parametrize("method", ["direct", "directional"])
def test_a_warning_names_the_point_of_the_batch(executor, method):
    points = np.ones(70 if method == "direct" else 3)
    points[-1] = 0
    with pytest.warns(mt.DomainWarning, match=f"point {len(points) - 1} of the batch"):
        mt.expand(np.sqrt, points, 1, batch=True, method=method, executor=executor)


def test_bad_executors():
    with ProcessPoolExecutor(1) as pool, pytest.raises(TypeError, match="not as a lambda"):
        mt.expand(lambda x: x, POINT, 2, method="directional", executor=pool)
    for executor in (4, ThreadPoolExecutor):
        with pytest.raises(TypeError, match="executor must be an instance"):
            mt.expand(model, POINT, 2, executor=executor)


def test_progress(capsys, monkeypatch):
    mt.expand(model, POINTS[:3], 2, batch=True, method="directional", progress=True)
    assert "3/3" in capsys.readouterr().err
    mt.expand(model, POINT, 2, method="directional")
    assert not capsys.readouterr().err
    monkeypatch.setitem(sys.modules, "tqdm.auto", None)
    with pytest.raises(mt.MTaylorError, match=r"mtaylor\[progress\]"):
        mt.expand(model, POINTS, 1, batch=True, progress=True)


@compiled_only
def test_dask_loses_nothing_with_a_killed_worker(tmp_path):
    pytest.importorskip("distributed")
    run_python(
        """
        import os, sys, warnings
        import numpy as np, mtaylor as mt
        from distributed import Client, LocalCluster

        def on_loopback_only(event, given):
            if event in ("socket.connect", "socket.bind") and isinstance(given[1], tuple):
                assert given[1][0] in ("127.0.0.1", "::1"), given[1]

        sys.addaudithook(on_loopback_only)
        marker = os.path.join(os.environ["DASK_TEMPORARY_DIRECTORY"], "killed")

        def f(x, fatal):
            if fatal:
                try:
                    open(marker, "x").close()
                    os._exit(1)
                except FileExistsError:
                    pass
            return np.exp(x @ x) * abs(x[0])

        with LocalCluster(
            n_workers=2, threads_per_worker=1, processes=True, host="127.0.0.1", protocol="tcp://",
            dashboard_address=None, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        ) as cluster, Client(cluster) as client, warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", mt.BranchWarning)
            options = {"method": "directional", "executor": client.get_executor()}
            found = mt.expand(f, [0, 0.1, 0.2, 0.3], 8, args=(True,), **options)
            assert [w.category for w in caught].count(mt.BranchWarning) == 1
            serial = mt.expand(f, [0, 0.1, 0.2, 0.3], 8, args=(False,), method="directional")
            assert os.path.exists(marker) and (found.coefficients == serial.coefficients).all()
            try:
                mt.expand(lambda x: x[9], [1, 2], 2, **options)
                sys.exit("the worker's exception was lost")
            except IndexError:
                pass
        """,
        DASK_TEMPORARY_DIRECTORY=str(tmp_path),
    )


class NoNesting(ThreadPoolExecutor):
    """Fails where a plain pool would wait for ever."""

    def submit(self, *job):
        assert threading.current_thread() not in self._threads
        return super().submit(*job)


def test_a_nested_call_on_the_same_executor_runs_in_the_worker():
    def f(x, pool):
        return x[0] * x[1] * slope(pool)

    def slope(pool):
        return mt.expand(np.prod, [2, 3], 2, method="directional", executor=pool).gradient()[0]

    def through_another(x):
        return x[0] * mt.expand(f, [[1, 1]], 1, args=pool, batch=True, executor=other).value[0]

    with NoNesting(2) as pool, NoNesting(2) as other:
        t = mt.expand(f, np.ones((500, 2)), 1, args=pool, batch=True, executor=pool)
        assert t.coefficients == pytest.approx(np.full((500, 3), 3))
        t = mt.expand(through_another, [[2.0]], 1, batch=True, executor=pool)
        assert t.value == pytest.approx([6])
    with ThreadPoolExecutor(1) as pool:  # its one worker cannot wait for itself
        assert pool.submit(slope, pool).result(timeout=60) == pytest.approx(3)
