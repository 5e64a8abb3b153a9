"""`compare`: an interval for the difference between two studies' failure rates.

Their plausible systems are paired. A component that is the same in both has the same error in each pair, so that error
largely cancels. Any other has random numbers of its own. Field rows that fail in both studies cancel too.
"""

from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from dpjax.errors import NoBoundError, StudyError
from dpjax.methods.interface import Settings, working_on
from dpjax.methods.smooth.analysis import Analysis
from dpjax.methods.smooth.limit import Limit
from dpjax.questions.difference import Difference
from dpjax.questions.plausible import prepare_smooth
from dpjax.simulator.simulate import simulate
from dpjax.simulator.types import CENTRAL
from dpjax.surrogates.fit import Chooser
from dpjax.surrogates.streams import STREAM, SYSTEMS, spread_evenly, streams_of
from dpjax.system import identity
from dpjax.system.columns import Table, named_generator
from dpjax.system.study import Study
from dpjax.system.use import typical_rows

_DRAWS = 32  # of the field's sampling error, for each pair of systems
_ROWS, _LEAST_FAILING = 20_000, 20  # on which the two studies' failures are matched


def _are_equal(first: Table, second: Table) -> bool:
    return first.keys() == second.keys() and all(np.array_equal(first[name], second[name]) for name in first)


def _has_same_field(a: Study, b: Study) -> bool:
    tables = [
        {name: own.whole_field[name] for name in own.sampled_inputs} | dict(enumerate(own.use or ())) for own in (a, b)
    ]
    return _are_equal(*tables)  # type: ignore[arg-type]


def _differing(a: Study, b: Study) -> list[str]:
    tables = identity.changed(b, a.hashes(), identity.sketches(a))
    ignored = [identity.STATEMENTS, "field"] if _has_same_field(a, b) else [identity.STATEMENTS]
    # A simulation that is made from the field differs with that, and with the parameters.
    if not (a.has_simulation or b.has_simulation) and "field" in tables:
        ignored.append("simulation")
    stated = [identity.statements(own) for own in (a, b)]
    keys = [key for key in stated[0] | stated[1] if len({identity.as_text(own.get(key)) for own in stated}) > 1]
    return [*(f"the {place}" for place in tables if place not in ignored), *(f"the stated {key}" for key in keys)]


def _is_shared(a: Study, b: Study, name: str) -> bool:
    """Whether B's component has A's bench and model, in the same place. Their fits are then the same."""
    if (
        name not in a.measured
        or a.graph.key(name) != b.graph.key(name)
        or vars(a.components[name]) != vars(b.components[name])
    ):
        return False
    if not _are_equal(a.benches[name], b.benches[name]):
        return False
    if a.callable_model(name) and b.callable_model(name):
        return np.array_equal(a.modelled(name, a.inputs_of(name)), b.modelled(name, a.inputs_of(name)), equal_nan=True)
    return a.has_model(name) == b.has_model(name) and (not a.has_model(name) or _are_equal(a.simulation, b.simulation))


def _apart(a: Study, b: Study) -> list[str]:
    """B's components that get random numbers of their own. Those that share a bench must keep sharing theirs."""
    return [name for name, own in streams_of(b).items() if not all(_is_shared(a, b, other) for other in own.sharing)]


class _Rates(NamedTuple):
    """One study's failure rates [systems]. The first two come with the variances of their estimates."""

    limit: Limit
    most: tuple[np.ndarray, np.ndarray]  # with all that counts as failing
    least: tuple[np.ndarray, np.ndarray]  # with only what surely fails
    with_shared_tails: np.ndarray  # the least, and what fails by the assumed tail of a shared component's noise

    @classmethod
    def of(cls, analysis: Analysis, shared: list[str]) -> "_Rates":
        survey, at_best, fitted = analysis.survey, analysis.at_best(), analysis.fitted
        rates, variances = survey.rates(survey.stretched_flips(survey.margins, 1.0))
        most = rates + analysis.uncovered, variances
        return cls(survey.limit, most, at_best.sure_rates(fitted), at_best.sure_rates(fitted, shared)[0])

    def alone(self, other: "_Rates", overlap: float, uniform: np.ndarray, is_upper: bool) -> np.ndarray:
        """Draws [draws, systems] of the most, or the least, that fails here and not in the other study too."""
        if is_upper:
            (rates, variances), both = self.most, np.minimum(self.with_shared_tails, other.with_shared_tails)
        else:
            (rates, variances), both = self.least, np.minimum(self.least[0], other.least[0])
        return self.limit.draws(np.maximum(rates - overlap * both, 0.0), variances, uniform, is_upper)


def _overlap(a: Analysis, b: Analysis) -> float:
    """Of the rows that fail in the safer central system, the share that fails in the other too."""
    if not _has_same_field(a.fitted.study, b.fitted.study) or a.survey.in_tail or b.survey.in_tail:
        return 0.0
    ranks = []
    for side, (fitted, study) in enumerate((own.fitted, own.fitted.study) for own in (a, b)):
        runs = fitted.random_runs(typical_rows(study.whole_field, study.use, _ROWS), f"compare {side}")
        margins = [
            simulate(fitted.system, runs.take(block), CENTRAL).to_failure[0] for block in fitted.blocks(runs.size, 1)
        ]
        ranks.append(np.argsort(np.argsort(np.concatenate(margins), kind="stable")))
    rates = np.array([own.survey.screening.shares.failing for own in (a, b)]) + 1 / len(ranks[0])
    counts = rates * max(len(ranks[0]), _LEAST_FAILING / rates.min())
    return float(np.sum((ranks[0] < counts[0]) & (ranks[1] < counts[1])) / (counts.min() + 1))


def compare(a: Study, b: Study, *, method: str = "safeguarded", confidence: float = 0.95, seed: int = 0) -> Difference:
    """An interval for B's failure rate less A's.

    Args:
        method: Only "smooth" can give one. It must be named, since it assumes more than the default.
        confidence: That the interval holds the difference, with half of the rest to either side.
    """
    settings, analyses, warnings = Settings(method, "jax", confidence, seed), [], []
    with working_on(a), working_on(b), threadpool_limits(1):
        chooser, apart = Chooser(a), _apart(a, b)
        for label, study, own in (("A", a, []), ("B", b, apart)):
            try:
                smooth = prepare_smooth(
                    study, settings, "cannot compare two studies", chooser=chooser.for_another(study), apart=own
                )
            except (StudyError, NoBoundError) as error:
                raise type(error)(f"study {label}: {error}") from None
            analyses.append(smooth.analysis)
            warnings += [f"{label}: {note}" for note in (*study.notes, *smooth.findings())]
        of_a, of_b = (_Rates.of(own, [name for name in b.measured if name not in apart]) for own in analyses)
        overlap, tail = _overlap(*analyses), (1 - confidence) / 2
        uniform = spread_evenly(named_generator(STREAM, "compare"), _DRAWS * SYSTEMS, 2).reshape(SYSTEMS, _DRAWS, 2)
        a_least, a_most = (of_a.alone(of_b, overlap, uniform.T[0], is_upper) for is_upper in (False, True))
        b_least, b_most = (of_b.alone(of_a, overlap, uniform.T[1], is_upper) for is_upper in (False, True))
        return Difference(
            low=float(np.quantile(b_least - a_most, tail)),
            high=float(np.quantile(b_most - a_least, 1 - tail)),
            confidence=settings.confidence,
            estimates=tuple(float(own.survey.screening.shares.failing) for own in analyses),  # type: ignore[arg-type]
            differing=_differing(a, b),
            warnings=warnings,
        )
