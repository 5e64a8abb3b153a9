"""The checkpoints of every release."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import dpjax
from tests.helpers import DATA, rebuilt
from tests.released import SAVED, drawn, saved

# Each with the result that its search gave.
CHECKPOINTS = {"format1/checkpoint": "format1/result"} | {
    name: name for name in SAVED if (DATA / f"{name}.npz").exists()
}
QUICK = ("format1/checkpoint", "format4/join-safeguarded-5", "format5/join-safeguarded-6")


@pytest.mark.parametrize(
    "checkpoint", [pytest.param(name, marks=[pytest.mark.slow] * (name not in QUICK)) for name in CHECKPOINTS]
)
def test_a_checkpoint_resumes_with_each_lengthscale_on_its_edge(checkpoint, tmp_path):
    (result, study), path = saved(CHECKPOINTS[checkpoint]), shutil.copy(DATA / f"{checkpoint}.npz", tmp_path)
    resumed = dpjax.tune(study, method=result.method, steps=len(result.history), checkpoint=path)
    assert [step.seconds for step in resumed.history] == [step.seconds for step in result.history]
    first, then = ([each.history[0].lengthscales, each.history[-1].lengthscales] for each in (resumed, result))
    for edge in then[0]:
        assert np.divide(first[1][edge], first[0][edge]) == pytest.approx(np.divide(then[1][edge], then[0][edge]))
    dpjax.verify(resumed, study)
    # One of an earlier format is taken on trust. The result says so, and the original stays.
    is_earlier = not checkpoint.startswith("format5")
    assert any("could not be tied" in warning for warning in resumed.warnings) == is_earlier
    kept = [each.read_bytes() for each in tmp_path.glob("*.npz.format[12]")]
    assert kept == [(DATA / f"{checkpoint}.npz").read_bytes()] * is_earlier


@pytest.mark.parametrize(
    ("checkpoint", "options"),
    [
        ("format3/drawn-safeguarded", {"seed": 1}),
        ("format3/drawn-safeguarded", {"method": "paper"}),
        ("format3/drawn-safeguarded", {"study": drawn(shift=0.1)}),
        ("format1/heavy_tail-safeguarded", {}),
    ],
)
def test_an_old_checkpoint_of_other_data_or_options_is_refused_and_kept(checkpoint, options, tmp_path):
    path = Path(shutil.copy(DATA / f"{checkpoint}.npz", tmp_path))
    with pytest.raises(dpjax.InputError, match="other data or options"):
        dpjax.tune(**{"study": drawn(), **options}, checkpoint=path)
    assert path.read_bytes() == (DATA / f"{checkpoint}.npz").read_bytes()


def test_a_checkpoint_belongs_to_its_statements_and_to_what_its_kernels_do(busy, tmp_path):
    def scaled(factor):
        kernel = dpjax.RBF(1.0, embedding=lambda values: factor * values)
        return rebuilt(busy, kernels=busy.kernels | {"input->right": kernel})

    options = {"steps": 1, "checkpoint": tmp_path / "run"}
    first = dpjax.tune(scaled(2), **options)
    assert dpjax.tune(scaled(2), **options).history == first.history
    for other in (scaled(3), scaled(2).with_data("left", dpjax.Rows(busy.benches["left"], real_values=[9999]))):
        with pytest.raises(dpjax.InputError, match="other data or options"):
            dpjax.tune(other, **options)
