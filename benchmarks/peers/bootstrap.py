"""A plain bootstrap, as the smooth method's peer on real rigs. It has no test of coverage, and is no bound."""

import numpy as np
from scipy.spatial import KDTree

import dpjax
from dpjax.system import columns

_SYSTEMS, _NEIGHBOURS = 30, 8


def _terms(scaled: np.ndarray) -> np.ndarray:
    linear = np.pad(scaled, ((0, 0), (1, 0)), constant_values=1.0)
    first, second = np.triu_indices(linear.shape[1])
    return linear[:, first] * linear[:, second]


def bootstrap(study: dpjax.Study, seed: int, confidence: float = 0.95) -> float:
    """Each resampled bench gives a quadratic, to which a near row's residual is added."""
    rng, rows, rates = np.random.default_rng([seed, 90]), study.whole_field_rows, []
    for _ in range(_SYSTEMS):
        signals = dict(study.whole_field)
        for name, bench in study.benches.items():
            bench = columns.take(bench, rng.integers(count := columns.row_count(bench), size=count))
            inputs, outputs = study.inputs_of(name, bench), columns.stack(bench, study.outputs_of(name))
            known, asked = (
                (e - inputs.mean(0)) / columns.spread(inputs) for e in (inputs, study.inputs_of(name, signals))
            )
            fit = np.linalg.lstsq(_terms(known), outputs)[0]
            near = KDTree(known).query(asked, _NEIGHBOURS)[1][np.arange(rows), rng.integers(_NEIGHBOURS, size=rows)]
            found = _terms(asked) @ fit + (outputs - _terms(known) @ fit)[near]
            signals |= columns.unstack(found, study.outputs_of(name), bench)
        failing = np.sum(study.failure.fails(signals))
        rates.append(rng.beta(failing + 1, max(rows - failing, 1e-9)))
    return float(np.quantile(rates, confidence))
