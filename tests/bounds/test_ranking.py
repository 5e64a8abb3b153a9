import numpy as np
import pytest

import dpjax

SYSTEMS = {
    "chain": {
        "first": (["a"], "u", lambda a: 2 * a + np.sin(a)),
        "second": (["u"], "v", lambda u: np.tanh(u / 4)),
        "third": (["v"], "y", lambda v: v + v**3),
    },
    "join": {
        "first": (["a", "b"], "u", lambda a, b: a + 0.5 * b),
        "second": (["c"], "v", lambda c: c + 0.3 * np.sin(2 * c)),
        "third": (["u", "v"], "y", lambda u, v: u + v + 0.1 * u * v),
    },
}


def planted(shape, culprit):
    """The culprit's model is off by 0.6 deviations of its output. With no culprit, the simulation's inputs are."""
    rng = np.random.default_rng(0)

    def run(rows, bad=None, shift=0.0):
        signals = dict(zip("abc", rng.normal(shift, 1, (3, rows)), strict=True))
        for name, (inputs, output, function) in SYSTEMS[shape].items():
            values = function(*(signals[each] for each in inputs))
            signals[output] = values - 0.6 * values.std() * (name == bad)
        return signals

    parts = [dpjax.Component(name, inputs, [output], run(100)) for name, (inputs, output, _) in SYSTEMS[shape].items()]
    failure = dpjax.Failure("y", above=np.quantile(run(2000)["y"], 0.98))
    return dpjax.Study(parts, failure, simulation=run(500, culprit, 0.0 if culprit else -0.6), field=run(100))


@pytest.mark.slow
@pytest.mark.parametrize("shape", SYSTEMS)
@pytest.mark.parametrize("culprit", ["first", "second", "third", None])
def test_the_planted_fault_ranks_first(shape, culprit):
    ranked = dpjax.priorities(planted(shape, culprit))
    assert ranked[0].component == culprit
    assert sum(each.share for each in ranked) == pytest.approx(1)
