import functools
import os
import signal
import sys
import time

import numpy as np
import pytest
from distributed import Client, LocalCluster

import dpjax
from dpjax.tuning.parallel import run_jobs
from tests.helpers import unit_study

X = np.random.default_rng(0).normal(size=100)
RUNS = {
    "near": unit_study(X, X + 0.3, lambda x: 1.5 * x),
    "../random": {"study": unit_study(X, X + 0.3, lambda x: 1.5 * x), "optimizer": "random", "steps": 5},
    "uncovered": unit_study(X, X + 50),
}


@pytest.fixture(scope="module")
def scheduler():
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0", "allowed_failures": 0},
    }
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster:
        yield cluster.scheduler_address


def outcomes(found):
    return {name: each.to_dict() if isinstance(each, dpjax.Result) else str(each) for name, each in found.items()}


@pytest.mark.slow
def test_a_sweep_gives_the_same_results_here_in_processes_and_on_a_cluster(scheduler):
    here = dpjax.sweep(RUNS, workers=1)
    assert isinstance(here["uncovered"], dpjax.NoBoundError)
    assert outcomes(dpjax.sweep(RUNS, workers=2)) == outcomes(dpjax.sweep(RUNS, scheduler=scheduler)) == outcomes(here)


@pytest.mark.slow
def test_several_starts_agree_everywhere_and_beat_or_equal_one(scheduler):
    tune = functools.partial(dpjax.tune, RUNS["near"], steps=4)
    here = tune(starts=3, workers=1)
    assert {step.start for step in here.history} == {0, 1, 2}
    assert here.f_max <= tune().f_max
    assert tune(starts=3, workers=2).to_dict() == tune(starts=3, scheduler=scheduler).to_dict() == here.to_dict()


def test_a_sweep_resumes_from_its_folder_but_not_from_stale_results(tmp_path):
    first = dpjax.sweep(RUNS, folder=tmp_path, workers=1)
    assert dpjax.sweep(RUNS, folder=tmp_path, workers=1)["near"].history == first["near"].history
    changed = dpjax.sweep({"near": unit_study(X, X + 0.6, lambda x: 1.5 * x)}, folder=tmp_path, workers=1)
    assert changed["near"].f_max > first["near"].f_max
    assert len(list(tmp_path.iterdir())) == 3


@pytest.mark.slow
@pytest.mark.parametrize("where", ["processes", "cluster"])
def test_a_killed_worker_loses_no_finished_run(where, request, tmp_path):
    def job(index):
        with (tmp_path / str(index)).open("a") as log:
            log.write("ran ")
        time.sleep(0.3)
        if (tmp_path / "received").exists() and not (tmp_path / "killed").exists():
            (tmp_path / "killed").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return index**2

    scheduler, found = request.getfixturevalue("scheduler") if where == "cluster" else None, {}
    for key, value in run_jobs({index: functools.partial(job, index) for index in range(6)}, 2, scheduler):
        found[key] = value
        (tmp_path / "received").touch()
    assert found == {index: index**2 for index in range(6)}
    assert any((tmp_path / str(index)).read_text() != "ran " for index in range(6))
    assert (tmp_path / str(next(iter(found)))).read_text() == "ran "


@pytest.mark.slow
@pytest.mark.parametrize("where", ["processes", "cluster"])
def test_a_job_that_always_kills_its_worker_costs_only_itself(where, request):
    scheduler = request.getfixturevalue("scheduler") if where == "cluster" else None
    jobs = {"fatal": lambda: os.kill(os.getpid(), signal.SIGKILL), "one": lambda: 1, "two": lambda: 2}
    found = dict(run_jobs(jobs, 2, scheduler))
    assert "'fatal': its worker process died" in str(found.pop("fatal"))
    assert found == {"one": 1, "two": 2}


@pytest.mark.slow
def test_a_cluster_with_another_dpjax_or_none_is_named(scheduler, monkeypatch):
    def hide(is_hidden):
        if is_hidden:
            sys.modules["dpjax.tuning"] = None
        else:
            del sys.modules["dpjax.tuning"]

    with Client(scheduler, set_as_default=False) as client:
        client.run(hide, True)
        with pytest.raises(dpjax.InputError, match="does not have dpjax .* on every worker"):
            dict(run_jobs({"one": lambda: 1}, None, scheduler))
        client.run(hide, False)
    monkeypatch.setattr("dpjax.tuning.parallel.__version__", "99")
    with pytest.raises(dpjax.InputError, match="does not have dpjax 99"):
        dict(run_jobs({"one": lambda: 1}, None, scheduler))
