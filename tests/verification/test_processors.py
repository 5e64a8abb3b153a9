"""What is saved on one processor holds on another."""

import os
import platform
import subprocess
import sys

import numpy as np
import pytest

import dpjax
from dpjax import VerificationError
from tests.conftest import QUICK
from tests.helpers import ROOT, unit_study
from tests.released import drawn

OLDER = {"OPENBLAS_CORETYPE": "Sandybridge", "XLA_FLAGS": f"--xla_cpu_max_isa=AVX {QUICK}"}
# Models that multiply matrices, or take exponentials, give other last digits there. So does NumPy without these.
OLDER["NPY_DISABLE_CPU_FEATURES"] = "X86_V3 X86_V4 AVX2 FMA3 AVX512F AVX512_SKX"
X = np.random.default_rng(0).normal(size=(3, 100)).round(3)


def network(x):
    weights = np.random.default_rng(1).random((40, 40)).astype(np.float32) / 20
    return x + (np.tanh(np.outer(x, weights[0]).astype(np.float32)) @ weights).mean(axis=1)


def cases(example):
    """A stated field, a model in float32, and the example, whose kernel matrices are nearly singular."""
    modelled = unit_study(X[0], X[1], lambda x: x + X[2] / 8, model=network, failure=dpjax.Failure("y", above=1.5))
    listed = [
        (modelled, "safeguarded"),
        (modelled, "paper"),
        (drawn(), "smooth"),
        (dpjax.load_study(example), "smooth"),
    ]
    return {example.with_name(f"{index}.json"): case for index, case in enumerate(listed)}


@pytest.mark.slow
@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="the settings name x86 processors")
def test_results_of_every_method_verify_on_another_processor(cli, tmp_path):
    cli("init", "--example", tmp_path / "example")
    for path, (study, method) in cases(tmp_path / "example").items():
        dpjax.tune(study, method=method, steps=3).save(path)
    script = f"""
import pathlib, dpjax, tests.verification.test_processors
for path, (study, _) in tests.verification.test_processors.cases(pathlib.Path({str(tmp_path / "example")!r})).items():
    dpjax.verify(dpjax.load_result(path), study)
    print(path.name)
"""
    # A suite that itself runs as on an older processor turns to the real one.
    other = {key: value for key, value in os.environ.items() if key not in OLDER} | {"XLA_FLAGS": QUICK}
    if "OPENBLAS_CORETYPE" not in os.environ and "max_isa" not in os.environ["XLA_FLAGS"]:
        other |= OLDER
    done = subprocess.run([sys.executable, "-c", script], env=other, cwd=ROOT, capture_output=True, text=True)
    assert len(done.stdout.split()) == 4, done.stderr


@pytest.mark.slow
@pytest.mark.parametrize(("change", "place"), [("shift", "field"), ("gain", "simulation")])
def test_computed_numbers_may_differ_by_rounding_and_by_no_more(change, place, tmp_path):
    usual, options = {"shift": 0.0, "gain": 1.0}[change], {"steps": 2, "checkpoint": tmp_path / "run"}
    result = dpjax.tune(drawn(), **options)
    rounded, other = (drawn(**{change: usual + step}) for step in (1e-9, 1e-4))
    dpjax.verify(result, rounded)
    assert dpjax.tune(rounded, **options).history[0].seconds == result.history[0].seconds
    with pytest.raises(VerificationError, match=f"other data: .*{place}"):
        dpjax.verify(result, other)
    with pytest.raises(dpjax.InputError, match="other data"):
        dpjax.tune(other, **options)


@pytest.mark.slow
def test_a_sweep_does_not_take_the_result_of_another_model(tmp_path):
    for gain in (1.0, 1.5):
        dpjax.sweep({"run": {"study": drawn(gain=gain), "steps": 1}}, folder=tmp_path, workers=1)
    assert len(list(tmp_path.iterdir())) == 2


@pytest.mark.parametrize("nudge", [-1e-13, 0, 1e-13])
def test_advice_at_a_round_number_does_not_hang_on_its_last_digit(nudge):
    bench = np.linspace(200, 400 * (1 + nudge), 100)
    field = np.random.default_rng(0).permutation(np.concatenate([np.linspace(201, 399, 98), [423.5, 425.18]]))
    (gap,) = dpjax.bound(unit_study(bench, field, np.zeros_like, simulated=bench)).coverage["unit"].gaps
    assert gap.ranges["x"][0] == 400
