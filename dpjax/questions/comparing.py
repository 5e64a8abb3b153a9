"""`compare`: an interval for the difference between two studies' failure rates.

Their plausible systems are paired. A component that is the same in both has the same error in each pair, so that error
largely cancels. Any other has random numbers of its own. Field rows that fail in both studies cancel too.
"""

import dataclasses
import textwrap
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from dpjax.errors import NoBoundError, StudyError
from dpjax.methods.interface import Settings, working_on
from dpjax.methods.smooth.analysis import Analysis
from dpjax.methods.smooth.limit import Limit
from dpjax.questions.plausible import prepare_smooth
from dpjax.results import summary
from dpjax.simulator.simulate import simulate
from dpjax.simulator.types import CENTRAL
from dpjax.support.phrases import as_given, listed, percent_down, percent_up, share
from dpjax.surrogates.fit import Chooser
from dpjax.surrogates.streams import STREAM, SYSTEMS, spread_evenly
from dpjax.system import identity
from dpjax.system.columns import Table, named_generator
from dpjax.system.study import Study
from dpjax.system.use import typical_rows

_DRAWS = 32  # of the field's sampling error, for each pair of systems
_ROWS, _LEAST_FAILING = 20_000, 20  # on which the two studies' failures are matched


def _points(fraction: float, outward: int) -> str:
    size = (percent_up if fraction * outward > 0 else percent_down)(abs(fraction))
    return f"{'−' if fraction < 0 else '+'}{size.removesuffix('%')}"


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Difference:
    """B's failure rate less A's. docs/questions.md describes each field."""

    low: float
    high: float
    confidence: float
    estimates: tuple[float, float]
    differing: list[str]
    warnings: list[str]

    @property
    def verdict(self) -> str:
        if self.low > 0 or self.high < 0:
            return f"B fails {'more' if self.low > 0 else 'less'} often than A."
        return "The data cannot tell which fails more often."

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        return dataclasses.asdict(self) | {"verdict": self.verdict}

    def __repr__(self) -> str:
        sentences = [
            self.verdict,
            f"B's failure rate less A's lies between {_points(self.low, -1)} and {_points(self.high, 1)} percentage "
            f"points, at {as_given(self.confidence)} confidence, under the assumptions of both bounds.",
            f"The best estimates are {share(self.estimates[0], 2)} for A and {share(self.estimates[1], 2)} for B.",
            f"They differ in: {listed(self.differing) if self.differing else 'nothing'}.",
        ]
        lines = [textwrap.fill(summary.printable(sentence), 110) for sentence in sentences]
        return "\n".join([*lines, *summary.bullets("Warnings", self.warnings)])


def _are_equal(first: Table, second: Table) -> bool:
    return first.keys() == second.keys() and all(np.array_equal(first[name], second[name]) for name in first)


def _has_same_field(a: Study, b: Study) -> bool:
    tables = [
        {name: own.whole_field[name] for name in own.sampled_inputs} | dict(enumerate(own.use or ())) for own in (a, b)
    ]
    return _are_equal(*tables)  # type: ignore[arg-type]


def _differing(a: Study, b: Study) -> list[str]:
    tables = identity.changed(b, a.hashes(), identity.sketches(a))
    passed = [identity.STATEMENTS, *["field"] * _has_same_field(a, b)]
    # A simulation that is made from the field differs with that, and with the parameters.
    if not (a.has_simulation or b.has_simulation) and "field" in tables:
        passed.append("simulation")
    stated = [identity.statements(own) for own in (a, b)]
    keys = [key for key in stated[0] | stated[1] if len({identity.as_text(own.get(key)) for own in stated}) > 1]
    return [*(f"the {place}" for place in tables if place not in passed), *(f"the stated {key}" for key in keys)]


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


class _Rates(NamedTuple):
    """Each system's, with the variances of their estimates."""

    limit: Limit
    most: tuple[np.ndarray, np.ndarray]  # with all that counts as failing
    least: tuple[np.ndarray, np.ndarray]  # with only what surely fails

    @classmethod
    def of(cls, analysis: Analysis, shared: list[str]) -> "_Rates":
        """The assumed tail of a shared component's noise is the same on both sides."""
        survey = analysis.survey
        rates, variances = survey.rates(survey.stretched_flips(survey.margins, 1.0))
        return cls(
            survey.limit,
            (rates + analysis.uncovered, variances),
            analysis.at_best().sure_rates(analysis.fitted, shared),
        )

    def draws(self, less: np.ndarray, uniform: np.ndarray, is_upper: bool) -> np.ndarray:
        rates, variances = self.most if is_upper else self.least
        return self.limit.draws(np.maximum(rates - less, 0.0), variances, uniform, is_upper)


def _overlap(a: Analysis, b: Analysis) -> float:
    """Of the rows that fail in the safer central system, the share that fails in the other too, on the low side."""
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
        chooser, apart = Chooser(a), [name for name in b.measured if not _is_shared(a, b, name)]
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
        both = _overlap(*analyses) * np.minimum(of_a.least[0], of_b.least[0])
        first, second = (
            spread_evenly(named_generator(STREAM, "compare"), _DRAWS * SYSTEMS, 2)
            .T.reshape(2, SYSTEMS, _DRAWS)
            .transpose(0, 2, 1)
        )
        low = np.quantile(of_b.draws(both, second, False) - of_a.draws(both, first, True), (1 - confidence) / 2)
        high = np.quantile(of_b.draws(both, second, True) - of_a.draws(both, first, False), (1 + confidence) / 2)
        return Difference(
            low=float(low),
            high=float(high),
            confidence=settings.confidence,
            estimates=tuple(float(own.survey.screening.shares.failing) for own in analyses),  # type: ignore[arg-type]
            differing=_differing(a, b),
            warnings=warnings,
        )
