"""The peers, as a family takes them."""

from unittest import mock

import numpy as np

import dpjax
from benchmarks.peers.bootstrap import bootstrap
from benchmarks.scorecard.family import Case, Peer, tuned
from dpjax.support.binomial import upper_limit
from dpjax.surrogates import selection
from studies import lasting, planning, units


def _last_bench(study: dpjax.Study, case: Case) -> float:
    fails = study.failure.fails(study.benches[study.graph.order[-1]])
    return upper_limit(float(np.mean(fails)), len(fails), 0.95)


def _bound(study: dpjax.Study, method: str) -> float | None:
    result = tuned(study, method)
    return None if result is None else result.f_max


def _kriging(study: dpjax.Study, case: Case) -> float | None:
    from benchmarks.peers.kriging import estimate  # OpenTURNS is an extra

    try:
        return estimate(study, case["seed"])
    except TypeError:  # OpenTURNS' InvalidArgumentException, where its estimate of a variance comes out negative
        return None


def _unprojected(study: dpjax.Study, case: Case) -> float | None:
    with mock.patch.object(selection, "projected", lambda training, plain: plain):
        return _bound(study, "smooth")


def unplanned(method: str) -> dict[str, Peer]:
    return {"unplanned rows": lambda _, case: _bound(planning.build(method, **case)[2], method)}


def textbook(count: int, is_stated: bool = False) -> dict[str, Peer]:
    def bound(study: dpjax.Study, case: Case) -> float:
        return units.textbook_bound(study, case["seed"], count, case.get("effect", "offset"), is_stated)

    return {"the textbook": bound}


def shuffled(method: str, sizes: lasting.Sizes) -> dict[str, Peer]:
    def bound(_: dpjax.Study, case: Case) -> float | None:
        return _bound(lasting.sweep_problem(case["seed"], 0.0, is_sorted=False, sizes=sizes).study, method)

    return {"the same rows, shuffled": bound}


LAST_BENCH: dict[str, Peer] = {"the last bench alone": _last_bench}
PAPERS_METHOD: dict[str, Peer] = {"the paper's method": lambda study, _: _bound(study, "paper")}
BOOTSTRAP: dict[str, Peer] = {"a bootstrap": lambda study, case: bootstrap(study, case["seed"])}
KRIGING: dict[str, Peer] = {"OpenTURNS' Kriging": _kriging}
UNPROJECTED: dict[str, Peer] = {"one lengthscale per input": _unprojected}
PAPERS_BASELINES: dict[str, Peer] = {
    "MCCP 95%": lambda study, _: dpjax.mccp(study, confidence=0.95),
    "MCCP 99%": lambda study, _: dpjax.mccp(study, confidence=0.99),
    "SurrModel": lambda study, _: dpjax.surr_model(study),
}
