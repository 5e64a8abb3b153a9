"""The part of the default bound that no lengthscale can change."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dpjax.evidence.leeway import Costs
from dpjax.evidence.witness import Witness
from dpjax.methods.safeguarded.chain import Excess
from dpjax.methods.safeguarded.pockets import through_pockets
from dpjax.methods.safeguarded.simulation import simulated_rate, unrefuted_rate
from dpjax.support.binomial import upper_limit
from dpjax.system.failure import Region
from dpjax.system.graph import OUTPUT
from dpjax.system.study import Study


@dataclasses.dataclass(frozen=True)
class Floor:
    estimate: float
    uncovered: float
    sampling: float
    witness_rate: float  # the failure rate of the witness weights, which the worst case is measured from
    effective_rows: float
    costs: Costs  # of the leeway, which are part of the estimate

    @property
    def total(self) -> float:
        return self.estimate + self.uncovered + self.sampling

    def worst_case(self, rate: Any) -> Any:
        """What a certified worst-case rate on the bench adds to the floor.

        The radii hold sampling noise too, so the worst case's excess over the witness and the sampling
        allowance add in quadrature. F_max is then at least what either alone would give.
        """
        return (self.sampling**2 + self._excess(rate) ** 2) ** 0.5 - self.sampling

    def slope(self, rate: Any) -> Any:
        """The derivative of `worst_case`."""
        return (1 - self.uncovered) * self._excess(rate) / (self.worst_case(rate) + self.sampling + 1e-300)

    def _excess(self, rate: Any) -> Any:
        return (1 - self.uncovered) * (rate - self.witness_rate).clip(0.0)


def failing_shares(study: Study) -> dict[str, np.ndarray]:
    """Per component that outputs a failure signal, the share of each operating point's rows that fail."""
    shares, edges = {}, study.graph.into(OUTPUT)
    for edge in edges:
        failure = study.failure
        if isinstance(failure, Region) and len(edges) > 1:
            failure = next(limit for limit in failure.limits if limit.signal in edge.signals)
        groups = study.point_of_row(edge.source)
        shares[edge.source] = np.bincount(groups, failure.fails(study.benches[edge.source])) / np.bincount(groups)
    return shares


def combination(study: Study, rates: Sequence[Any]) -> list[Any]:
    """Coefficients that turn one rate per output component into a bound on the system's rate.

    No bench shows two components failing together, so "any" takes the sum and "all" the least.
    """
    if len(rates) == 2 and study.failure.when == "all":  # type: ignore[union-attr]
        first = (rates[0] <= rates[1]) * 1.0
        return [first, 1 - first]
    return [1.0] * len(rates)


def find_floor(
    study: Study,
    witness: Witness,
    shares: Mapping[str, np.ndarray],
    escape: float,
    leeway: Excess,
    confidence: float,
    seed: int,
) -> Floor:
    """`escape` is the share of the field that stated radii, failed runs and clips leave unaccounted for."""
    outside = float(witness.uncovered.mean())
    rates = [float(witness.weights[name] @ share) for name, share in shares.items()]
    witness_rate = float(np.dot(combination(study, rates), rates))
    streams = (witness.particles, through_pockets(study, witness, seed))
    counted = ~witness.uncovered | witness.uncovered.all()
    emulated = max(float(np.mean(study.failure.fails(particles)[counted])) for particles in streams)
    uncovered = min(1.0, outside + escape)
    # The variance of the estimate splits over the field and the benches, so the smallest of them bounds it.
    field_rows = min(witness.worths["field"].rows if "field" in witness.worths else np.inf, witness.field_rows)
    sharing = {name for group in study.shared_noise for name in group}
    benches = {name: witness.coverage[name].effective_rows for name in study.measured}
    rows = min(
        [field_rows, *(max(each / leeway.sharing, 1.0) if name in sharing else each for name, each in benches.items())]
    )

    def allowance(estimate: float, rows: float = rows) -> float:
        return max(upper_limit(estimate + uncovered, rows, confidence) - estimate - uncovered, 0.0)

    measured = (1 - uncovered) * min(1.0, max(witness_rate, emulated))
    simulated, runs = simulated_rate(study, witness)
    # The simulation speaks for the uncovered part too, which has been counted already.
    estimate = max(measured, simulated - uncovered)
    if estimate > (allowed := measured + allowance(measured)):
        # Where chance cannot explain the excess, the rate rests on the runs, and they may be fewer than the rows.
        if 1 - upper_limit(1 - simulated, runs, confidence) - uncovered > allowed:
            estimate += max(allowance(estimate, runs) - allowance(estimate), 0.0)
        estimate = unrefuted_rate(study, witness, estimate, allowed)
    estimate += sum(leeway.costs)
    return Floor(estimate, uncovered, allowance(estimate), witness_rate, rows, leeway.costs)
