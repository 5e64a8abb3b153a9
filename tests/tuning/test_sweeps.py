"""A sweep never returns what another study gave, and no model is lost on its way to a worker."""

import copy
import importlib
import pickle
import sys
import threading

import numpy as np
import pytest

import dpjax
from tests.helpers import edit, floor, line_study


class Locked:
    """As a model that holds a licence or a connection."""

    def __init__(self, gain=1.0):
        self.lock, self.gain = threading.Lock(), gain

    def __call__(self, x):
        return np.where(x > 10, self.gain * x, x)


def test_real_values_make_another_run(tmp_path):
    """A pile of readings at 2 is a clip, which may hide failures, until the study says that it is real."""
    real, clipped = (line_study(lambda x: np.minimum(x, 2.0), stated=each) for each in ({"real_values": [2.0]}, {}))
    first, second = (
        dpjax.sweep({"run": {"study": study, "method": "smooth"}}, folder=tmp_path)["run"] for study in (real, clipped)
    )
    assert first.f_max < 0.01 < np.mean(clipped.field["x"] > 2) < second.f_max
    assert second.f_max == dpjax.tune(clipped, method="smooth").f_max
    with pytest.raises(dpjax.VerificationError, match="other data: 'statements'"):
        dpjax.verify(first, clipped)


def test_a_model_that_cannot_be_pickled_stops_every_run_before_any_starts(tmp_path):
    study = line_study(model=Locked(), rows=100)
    words = "the model of component 'unit' cannot be pickled.*lock.*workers=1"
    with pytest.raises(dpjax.InputError, match=words):
        dpjax.sweep({"sound": line_study(rows=100), "locked": study}, workers=2, folder=tmp_path)
    assert list(tmp_path.iterdir()) == []
    with pytest.raises(dpjax.InputError, match=words):
        dpjax.tune(study, method="smooth", starts=2, workers=2)
    with pytest.raises(dpjax.InputError, match=words):
        pickle.dumps(study)
    assert floor(copy.deepcopy(study), "smooth") == floor(study, "smooth")


def test_in_one_process_it_runs_and_is_never_taken_for_finished(tmp_path):
    runs = {"locked": {"study": line_study(model=Locked()), "method": "smooth"}}
    first, second = (dpjax.sweep(runs, workers=1, folder=tmp_path)["locked"] for _ in range(2))
    assert first.checks[0].model == "function"
    assert first.f_max == second.f_max and first.history[0].seconds != second.history[0].seconds


def test_a_model_whose_module_a_worker_lacks_stops_too(tmp_path, monkeypatch):
    (tmp_path / "only_here.py").write_text("def model(x):\n    return x\n")
    with monkeypatch.context() as patch:
        patch.syspath_prepend(tmp_path)
        study = line_study(model=__import__("only_here").model, rows=100)
    monkeypatch.setitem(sys.modules, "only_here", sys.modules.pop("only_here"))
    with pytest.raises(dpjax.InputError, match="the model of component 'unit' cannot be restored.*only_here"):
        dpjax.sweep({"a": study, "b": study}, workers=2)


@pytest.mark.slow
def test_workers_see_an_edited_module_and_notice_a_variable_that_they_cannot_see(tmp_path, monkeypatch):
    def simulated_rate():
        run = {"study": line_study(model=module.model, rows=1_000), "method": "smooth"}
        return dpjax.sweep({"a": run, "b": run}, workers=2)["a"].simulated_rate

    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "edited.py").write_text("GAIN = 1\ndef model(x):\n    return GAIN * x\n")
    module = importlib.import_module("edited")
    assert simulated_rate() < 0.03
    edit(tmp_path / "edited.py", "GAIN = 1", "GAIN = 1000")
    importlib.reload(module)
    assert simulated_rate() > 0.4
    module.GAIN = 2
    with pytest.raises(dpjax.InputError, match="component 'unit' gives other outputs.*workers=1"):
        simulated_rate()


def test_a_model_file_that_differs_there_stops(folder):
    (folder / "models.py").write_text("def right(c):\n    return c\n")
    edit(folder / "study.toml", '"right.csv"', '"right.csv"\nmodel = { python = "models.py", function = "right" }')
    pickled = pickle.dumps(dpjax.load_study(folder, run_models=True))
    edit(folder / "models.py", "return c", "return -c")
    with pytest.raises(dpjax.InputError, match="models.py: the file has changed"):
        pickle.loads(pickled)
    (folder / "models.py").unlink()
    with pytest.raises(dpjax.InputError, match="models.py"):
        pickle.loads(pickled)
