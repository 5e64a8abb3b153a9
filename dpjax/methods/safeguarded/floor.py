"""The part of the default bound that no lengthscale can change."""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dpjax.errors import StudyError
from dpjax.methods.few_units import FewUnits
from dpjax.methods.nuisance import Costs, Nuisance
from dpjax.methods.propagation.importance import Importance
from dpjax.methods.safeguarded.pockets import through_pockets
from dpjax.methods.safeguarded.simulation import simulated_rate, unrefuted_rate
from dpjax.simulator.simulate import simulate
from dpjax.simulator.types import CENTRAL, Draws, Runs
from dpjax.support.binomial import upper_limit
from dpjax.surrogates.fitted import Fitted
from dpjax.surrogates.streams import SYSTEMS
from dpjax.system.columns import named_generator, row_count
from dpjax.system.failure import alternatives_of, fails_if
from dpjax.system.graph import OUTPUT
from dpjax.system.study import Study

_RUNS = 10_000  # on which the costs of the nuisance parameters are counted
_RUNS_PER_SYSTEM = 2_000  # and that of having few units


@dataclasses.dataclass(frozen=True)
class Floor:
    estimate: float
    by_simulation: float  # the part of that which no bench shows
    uncovered: float
    sampling: float
    weighted_rate: float  # the failure rate of the importance weights, which the worst case is measured from
    effective_rows: float
    costs: Costs  # of the nuisance parameters, which are part of the estimate
    few_units: FewUnits  # whose cost is a term of its own

    @property
    def total(self) -> float:
        return self.estimate + self.uncovered + self.sampling + self.few_units.cost

    def worst_case(self, rate: Any) -> Any:
        """What a certified worst-case rate on the bench adds to the floor.

        The radii hold sampling noise too, so the worst case's excess over `weighted_rate` and the sampling
        allowance add in quadrature. F_max is then at least what either alone would give. So it covers all weights
        within the radii, and not the importance weights alone.
        """
        return (self.sampling**2 + self._excess(rate) ** 2) ** 0.5 - self.sampling

    def gradient(self, rate: Any) -> Any:
        """The derivative of `worst_case`."""
        return (1 - self.uncovered) * self._excess(rate) / (self.worst_case(rate) + self.sampling + 1e-300)

    def _excess(self, rate: Any) -> Any:
        return (1 - self.uncovered) * (rate - self.weighted_rate).clip(0.0)


def _needs_all(study: Study) -> bool:
    return len(alternatives_of(study.failure)) == 1


def _failing_rows(study: Study) -> dict[str, np.ndarray]:
    """Per component that outputs a failure signal. No bench shows another's signals, so those are taken to fail.

    Each way to fail is charged to the one bench on which it is rarest. If there is only one way, all benches have it.
    """
    shown = {}
    for edge in study.graph.into(OUTPUT):
        conditions = set(study.components[edge.source].inputs) & set(study.graph.conditions)
        shown[edge.source] = {signal: study.benches[edge.source][signal] for signal in (*edge.signals, *conditions)}
    for signal in study.graph.conditions:
        if not any(signal in table for table in shown.values()):
            raise StudyError(
                f"failure: no bench of a limited output has the condition {signal!r}, so the default method cannot "
                "allow for it. Use --method smooth."
            )
    failing = {name: np.zeros(row_count(table), bool) for name, table in shown.items()}
    for alternative in alternatives_of(study.failure):
        rows = {name: fails_if(alternative, table, unknown=True) for name, table in shown.items()}
        rarest = min(rows, key=lambda name: (rows[name].mean(), set(alternative.signals).isdisjoint(shown[name])))
        for name in rows if _needs_all(study) else [rarest]:
            failing[name] |= rows[name]
    return failing


def failing_shares(study: Study) -> dict[str, np.ndarray]:
    """Per component that outputs a failure signal, the share of each operating point's rows that fail."""
    points = {name: study.point_of_row(name) for name in study.components}
    return {
        name: np.bincount(points[name], rows) / np.bincount(points[name]) for name, rows in _failing_rows(study).items()
    }


def combination(study: Study, rates: Sequence[Any]) -> list[Any]:
    """Coefficients that turn one rate per output component into a bound on the system's rate.

    No bench shows two components failing together, so "any" takes the sum and "all" the least.
    """
    if not _needs_all(study):
        return [1.0] * len(rates)
    coefficients, is_taken = [], 0.0
    for index, rate in enumerate(rates):
        is_least = math.prod((rate <= later) * 1.0 for later in rates[index + 1 :])
        coefficients.append((1 - is_taken) * is_least)
        is_taken += coefficients[-1]
    return coefficients


def _covered_runs(importance: Importance, count: int, seed: int) -> Runs:
    covered = np.flatnonzero(~importance.uncovered | importance.uncovered.all())
    runs = importance.runs.take(covered[np.arange(count) * len(covered) // count])
    return runs._replace(noise=named_generator(seed, "nuisance").standard_normal(runs.noise.shape))


def _nuisance_costs(importance: Importance, nuisance: Nuisance, seed: int) -> Costs:
    """As shares of the field."""
    if not nuisance.matters or importance.uncovered.all():
        return Costs()
    costs = nuisance.worst(importance.fitted.system, _covered_runs(importance, _RUNS, seed)).costs
    return costs.times(1 - importance.uncovered.mean())


def _rate_in_systems(importance: Importance, confidence: float, seed: int, sign: int, fitted: Fitted) -> float:
    """The upper limit of `sign` times the covered field's rate.

    The systems are a sample too, so their quantile is taken one standard error higher.
    """
    runs, draws = _covered_runs(importance, _RUNS_PER_SYSTEM, seed), Draws.beside_central(np.arange(1, SYSTEMS + 1))
    rates = np.mean(np.any(fitted.margins_in(runs, draws) < 0, axis=-1), axis=1)
    level = min(confidence + np.sqrt(confidence * (1 - confidence) / SYSTEMS), 1.0)
    return float(np.quantile(sign * rates, level) * (1 - importance.uncovered.mean()))


def find_f_min(importance: Importance, floor: Floor, nuisance: Nuisance, confidence: float, seed: int) -> float:
    """Clopper and Pearson's lower limit, for what fails both on some weighted bench and in the fits to the benches."""
    study, system = importance.study, importance.fitted.system
    if any(study.radii.values()) or importance.uncovered.all():
        return 0.0
    on_benches = (
        importance.row_weights[name] @ fails_if(study.failure, study.benches[name], unknown=False)
        for name in study.components
    )
    rate = min(max(on_benches), np.mean(study.failure.fails(importance.particles)[~importance.uncovered]))
    if nuisance.matters:
        runs = _covered_runs(importance, _RUNS, seed)
        usual, best = (
            np.mean(simulate(system, own, CENTRAL).to_failure < 0)
            for own in (runs, nuisance.at_best().worst(system, runs).runs)
        )
        rate -= max(usual - best, 0.0)
    rate = max(rate * (1 - floor.uncovered), 0.0)
    if (least := 1 - upper_limit(1 - rate, floor.effective_rows, confidence)) <= 0:
        return 0.0
    few_units = FewUnits(importance.fitted, functools.partial(_rate_in_systems, importance, confidence, seed, -1))
    return max(least - few_units.cost, 0.0)


def find_floor(
    study: Study,
    importance: Importance,
    shares: Mapping[str, np.ndarray],
    escape: float,
    nuisance: Nuisance,
    confidence: float,
    seed: int,
) -> Floor:
    """`escape` is the share of the field that stated radii, failed runs and clips leave unaccounted for."""
    outside = float(importance.uncovered.mean())
    rates = [float(importance.weights[name] @ share) for name, share in shares.items()]
    weighted_rate = float(np.dot(combination(study, rates), rates))
    counted = ~importance.uncovered | importance.uncovered.all()
    streams = importance.particles, through_pockets(importance)
    of_particles = max(float(np.mean(study.failure.fails(particles)[counted])) for particles in streams)
    uncovered = min(1.0, outside + escape)
    # The variance of the estimate splits over the field and the benches, so the smallest of them bounds it.
    # That takes the weights as known. The limit is exact only where the last bench is an unweighted sample of real use.
    field_rows = min(
        importance.fitted.sizes["field"].rows if "field" in importance.fitted.sizes else np.inf, importance.field_rows
    )
    # The tail of each noise in a group is read as many times further out as the group has members.
    members = max(map(len, nuisance.groups), default=1)
    sharing = {name for group in study.shared_noise for name in group}
    benches = {name: importance.coverage[name].effective_rows for name in study.measured}
    rows = min([field_rows, *(max(each / members, 1.0) if name in sharing else each for name, each in benches.items())])

    def allowance(estimate: float, rows: float = rows) -> float:
        return max(upper_limit(estimate + uncovered, rows, confidence) - estimate - uncovered, 0.0)

    measured = (1 - uncovered) * min(1.0, max(weighted_rate, of_particles))
    simulated, runs = simulated_rate(study, importance)
    # The simulation speaks for the uncovered part too, which has been counted already.
    estimate = max(measured, simulated - uncovered)
    if estimate > (allowed := measured + allowance(measured)):
        # Where chance cannot explain the excess, the rate rests on the runs, and they may be fewer than the rows.
        if 1 - upper_limit(1 - simulated, runs, confidence) - uncovered > allowed:
            estimate += max(allowance(estimate, runs) - allowance(estimate), 0.0)
        estimate = unrefuted_rate(study, importance, estimate, allowed)
    costs, by_simulation = _nuisance_costs(importance, nuisance, seed), max(estimate - measured, 0.0)
    estimate += sum(costs)
    few_units = FewUnits(importance.fitted, functools.partial(_rate_in_systems, importance, confidence, seed, 1))
    return Floor(estimate, by_simulation, uncovered, allowance(estimate), weighted_rate, rows, costs, few_units)
