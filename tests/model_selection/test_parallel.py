import io
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import joblib
import pytest
from distributed import Client, LocalCluster
from helpers import ROOT, blobs, run_python
from threadpoolctl import threadpool_info

from vdastat import cross_validate, vda, vda_matrix
from vdastat.model_selection.parallel import Runner, one_blas_thread
from vdastat.solver.problem import Problem


def test_dask_gives_the_local_results_and_sends_the_data_once(monkeypatch):
    x, codes = blobs(p=3000)
    local, sent = vda_matrix(x, codes), []
    monkeypatch.setattr(
        Problem, "__getstate__", lambda self: sent.append(1) or vars(self), raising=False
    )
    cluster = LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    )
    with cluster, Client(cluster) as client, joblib.parallel_config(backend="dask"):
        remote = vda_matrix(x, codes)
        assert 1 <= len(sent) <= 2
        stable, nested = (
            remote.stability(n_subsamples=20),
            cross_validate(x, codes, cv=3, inner_cv=3),
        )
        assert all(client.run(lambda: "vdastat.solver.fitter" in sys.modules).values())
    assert remote.path.equals(local.path)
    assert stable.probabilities.equals(local.stability(n_subsamples=20).probabilities)
    assert nested.folds.equals(cross_validate(x, codes, cv=3, inner_cv=3).folds)


def test_calls_from_several_threads_agree_and_restore_blas(wine):
    def fit(seed):
        return vda("cultivar ~ . + bs(hue, df=4)", wine, cv=3, random_state=seed % 2).path

    expected = [fit(0), fit(1)]
    before = threadpool_info()
    with ThreadPoolExecutor(4) as pool:
        assert all(path.equals(expected[i % 2]) for i, path in enumerate(pool.map(fit, range(8))))
    assert threadpool_info() == before


@pytest.mark.skipif(sys.platform == "win32", reason="sends SIGINT")
@pytest.mark.parametrize("cv", [False, 10])
def test_ctrl_c_ends_a_fit_that_would_take_hours(cv):
    code = f"""
import signal, threading, numpy as np, vdastat
signal.signal(signal.SIGINT, signal.default_int_handler)
x, y = np.random.default_rng(0).standard_normal((3000, 3000)), np.arange(3000) % 20
vdastat.vda_matrix(x[:99, :9], y[:99], vdastat.Penalty(1.0))
threading.Timer(1.5, lambda: print("running", flush=True)).start()
try:
    vdastat.vda_matrix(x, y, vdastat.PenaltyPath(n=5000, min_ratio=1e-5), cv={cv})
except KeyboardInterrupt:
    for thread in threading.enumerate():
        if thread.name == "vdastat":
            thread.join()
    print("stopped")
"""
    with subprocess.Popen(
        [sys.executable, "-c", code], stdout=subprocess.PIPE, text=True, cwd=ROOT
    ) as child:
        try:
            assert child.stdout.readline() == "running\n"
            child.send_signal(signal.SIGINT)
            assert child.communicate(timeout=60)[0] == "stopped\n"
        finally:
            child.kill()


def test_kernels_run_when_no_cache_can_be_written():
    code = """
from numba.core import caching
def refuse(self): raise PermissionError
caching._CacheLocator.ensure_cache_path = refuse
import numpy as np
from vdastat.solver.compiled.by_rows import moments
from vdastat.solver.compiled.state import Storage
x, (mean, variance) = np.array([[1.0], [5.0]]), np.empty((2, 1))
moments(Storage(0, 0, x.ctypes.data, 8, 8), np.arange(2), np.full(2, 0.5), 0, mean, variance)
print(mean, variance)
"""
    done = run_python(code)
    assert done.stdout == "[3.] [4.]\n" and "compiling" in done.stderr


@pytest.mark.parametrize(
    ("terminal", "progress", "shown"),
    [(True, None, True), (False, None, False), (False, True, True), (True, False, False)],
)
@pytest.mark.parametrize("cv", [3, False])
def test_the_bar_shows_in_terminals_but_not_logs(wine, monkeypatch, terminal, progress, shown, cv):
    vda("cultivar ~ .", wine, cv=False)
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr("vdastat.model_selection.parallel._BAR_DELAY", 0)
    vda("cultivar ~ .", wine, cv=cv, progress=progress)
    assert bool(stream.getvalue()) == shown


@pytest.mark.parametrize(("configured", "given", "used"), [(1, None, 1), (3, None, 3), (1, 2, 2)])
def test_joblibs_n_jobs_holds_unless_one_is_given(wine, monkeypatch, configured, given, used):
    seen, call = [], joblib.Parallel.__call__
    monkeypatch.setattr(
        joblib.Parallel,
        "__call__",
        lambda self, tasks: seen.append(self.n_jobs) or call(self, tasks),
    )
    with joblib.parallel_config(n_jobs=configured):
        vda("cultivar ~ .", wine, cv=3, n_jobs=given)
    assert seen == [used]


@pytest.mark.parametrize("backend", ["multiprocessing", "loky", "sequential"])
def test_other_backends_give_the_same_results(backend):
    code = f"""
import joblib, vdastat
wine = vdastat.datasets.load("wine")
local = vdastat.vda("cultivar ~ .", wine, cv=3, n_jobs=1)
with joblib.parallel_config(backend="{backend}", n_jobs=2):
    print(vdastat.vda("cultivar ~ .", wine, cv=3).path.equals(local.path))
"""
    assert run_python(code).stdout == "True\n"


def test_blas_is_limited_and_restored_whichever_thread_asks():
    def blas_threads():
        return {lib["num_threads"] for lib in threadpool_info() if lib["user_api"] == "blas"}

    def while_limited():
        with one_blas_thread():
            return blas_threads()

    before = blas_threads()
    assert while_limited() == {1}
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(while_limited).result() == {1}
        assert set.union(*Runner(2).map("", [(blas_threads,)] * 4)) == {1}
        limit = one_blas_thread()
        pool.submit(limit.__enter__).result()
        limit.__exit__(None, None, None)
        assert blas_threads() == before
