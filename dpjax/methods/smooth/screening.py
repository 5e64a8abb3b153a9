"""The whole field in the central system: what fails, what is uncovered, and which runs are near another result.

The field goes through in blocks, and only sums and a sample are kept. So memory does not grow with it.
"""

from typing import NamedTuple

import jax
import numpy as np
from scipy.special import ndtri

from dpjax.diagnostics.gaps import Extent, extents, named_gaps
from dpjax.methods.nuisance import Costs, Nuisance
from dpjax.methods.smooth.runs import Block, FieldRuns
from dpjax.methods.smooth.sampling import EXAGGERATION, Sampled, nearness
from dpjax.results.records import Gap
from dpjax.simulator.simulate import simulate
from dpjax.simulator.types import Draws, Simulated
from dpjax.support.tiles import cohorts_in
from dpjax.surrogates.fitted import Fitted
from dpjax.surrogates.streams import STREAM, SYSTEMS
from dpjax.system.columns import Table, named_generator
from dpjax.system.use import LEAST_SHARES, in_proportion

_WORST = 600  # runs


class Typical(NamedTuple):
    """Runs from all over the field. Each array has them along its first axis."""

    reaching: dict[str, np.ndarray]  # by component, its observable inputs
    outside: dict[str, np.ndarray]  # by component, whether its bench is the first that a run leaves
    broken: np.ndarray  # some model gives no number
    ranges: Table  # [runs, 2] for each failure signal: about its lowest and highest plausible value
    weights: np.ndarray
    fails: np.ndarray  # whether covered or not

    def in_proportion(self, among: np.ndarray | None = None) -> "Typical":
        """With equal weights: all runs, or those `among` them. A few uneven ones are cut into finer shares."""
        rows = np.arange(len(self.weights)) if among is None else np.flatnonzero(among)
        count = max(len(rows), LEAST_SHARES) if among is None and np.ptp(self.weights) > 0 else len(rows)
        rows = rows[in_proportion(self.weights[rows], count)] if len(rows) else rows
        return jax.tree.map(lambda values: values[rows], self._replace(weights=np.ones(len(self.weights))))


class Shares(NamedTuple):
    """Of the field, in the central system. They add up over blocks.

    A run is *lost* if it counts as failing. It then is in exactly one of `failing`, `straying`, `clipped`, `outside`
    and `broken`. In F_max the first is the estimate, the second goes to the envelopes, and the rest is uncovered.
    """

    failing: float  # and covered
    straying: float  # covered and passing, but taken to where a component is not trusted at all
    clipped: float  # covered and passing, but beyond a sensor's clip
    beyond: np.ndarray  # [clips], each of those
    unsettled: float  # among the failing: a loop's runs that diverge, or do not settle
    by_noise_tail: float  # covered, and failing or straying with more noise than a bench has shown
    surely_failing: float  # among the failing: those that settle, and keep to where every component is trusted
    by_tail_of: np.ndarray  # [components], among those: with more of its noise than its bench has shown
    # A run counts at the first component that loses it:
    outside: np.ndarray  # [components], of its bench
    broken: np.ndarray  # [components], its model fails. No bench row helps there
    left_at: np.ndarray  # [components, steps], `outside` by the step of a loop at which that first happens
    on_the_way: np.ndarray  # [components], outside on the way to a steady state that is inside
    failing_anyway: float  # see `Worst`
    costs: np.ndarray  # see `Costs`
    # Of all that counts as failing, summed over each row's copies:
    lost: float
    lost_squared: float


class Screening(NamedTuple):
    shares: Shares
    costs: Costs  # of the nuisance parameters, among the failing. What they take outside a bench counts there
    gaps: dict[str, tuple[Gap, ...]]  # by measured component, largest first
    broken: dict[str, Gap]  # by component, where its model fails
    heaviest: float  # see `FieldRuns`
    typical: Typical
    sample: Sampled
    stands_for: np.ndarray  # [sampled runs], how many runs
    worst: Sampled  # a priority sample of the covered runs that fail, and then those that come nearest to it

    @property
    def uncovered(self) -> float:
        return float(self.shares.outside.sum() + self.shares.broken.sum())

    @property
    def failing_fraction(self) -> float:
        """Of the heaviest weight, that a failing row typically fails with."""
        return self.shares.lost_squared / self.shares.lost / self.heaviest if self.shares.lost else 1.0


def beyond_residuals(fitted: Fitted, noise: np.ndarray) -> np.ndarray:
    """[components, runs]: whose noise [runs, noises] lies beyond all that a bench has shown, in the assumed tail."""
    beyond = np.zeros((len(fitted.parts), len(noise)), bool)
    if fitted.study.steps:  # over many steps nearly every run has such noise, whether or not it fails by it
        return beyond
    for own, (name, part) in zip(beyond, fitted.parts.items(), strict=True):
        for quantity in part.surrogate.quantities:
            if quantity.has_noise:
                rows = len(fitted.components[name].measured)
                own |= np.abs(noise[:, part.noises[quantity.column]]) > -ndtri(1 / (rows + 1))
    return beyond


def _first_losses(simulated: Simulated) -> tuple[np.ndarray, np.ndarray]:
    """[components, runs]: outside a bench, and broken."""
    covered, outside, broken = np.ones(simulated.to_distrust.shape[1], bool), [], []
    for report in simulated.central.reports:
        broken.append(covered & report.broken)
        outside.append(covered & report.outside & ~report.broken)
        covered = covered & ~report.uncovered
    return np.array(outside), np.array(broken)


def _shares(fitted: Fitted, block: Block, simulated: Simulated, outside: np.ndarray, broken: np.ndarray) -> Shares:
    """But for those of the nuisance parameters."""
    weights, central = block.weights, simulated.central
    covered = ~central.uncovered
    fails, strays = covered & (simulated.to_failure[0] < 0), covered & (simulated.to_distrust[0] < 0)
    beyond = np.reshape([own for report in central.reports for own in report.clipped], (-1, len(weights))).astype(bool)
    clipped = beyond.any(axis=0) & covered & ~fails
    lost = (weights * (fails | strays | ~covered)).reshape(-1, block.copies).sum(axis=1)
    by_tail, surely = beyond_residuals(fitted, block.runs.noise[0]), fails & ~strays & ~simulated.unsettled[0]
    steps, left_at = fitted.study.steps, np.array(central.left_at)
    return Shares(
        failing=weights @ fails,
        straying=weights @ (strays & ~fails & ~clipped),
        clipped=weights @ clipped,
        beyond=beyond @ weights,
        unsettled=weights @ (simulated.unsettled[0] & covered),
        by_noise_tail=weights @ ((fails | strays) & by_tail.any(axis=0)),
        surely_failing=weights @ surely,
        by_tail_of=(by_tail & surely) @ weights,
        outside=outside @ weights,
        broken=broken @ weights,
        left_at=np.array(
            [
                np.bincount(at[own].clip(0, steps), weights[own], steps + 1)
                for at, own in zip(left_at, outside, strict=True)
            ]
        ),
        on_the_way=((left_at > 0) & covered) @ weights,
        failing_anyway=0.0,
        costs=np.zeros(len(Costs._fields)),
        lost=lost.sum(),
        lost_squared=lost @ lost,
    )


def _plausible_range(values: np.ndarray) -> np.ndarray:
    """From [screened systems, runs]. Only what the two sides move in opposite ways counts: half a jump is no value."""
    up, down = (values[1] - values[0], values[0] - values[2]) if len(values) > 1 else (0.0, 0.0)
    deviation = np.sqrt(np.maximum(up * down, 0.0)) / EXAGGERATION
    return np.column_stack([values[0] - 2 * deviation, values[0] + 2 * deviation])


def _typical(fitted: Fitted, block: Block, simulated: Simulated, outside: np.ndarray, broken: np.ndarray) -> Typical:
    names = list(fitted.study.components)
    return Typical(
        reaching={name: np.transpose(own.inputs) for name, own in zip(names, simulated.central.reports, strict=True)},
        outside=dict(zip(names, outside, strict=True)),
        broken=broken.sum(axis=0) > 0,
        ranges={name: _plausible_range(simulated.signals[name][..., 0]) for name in fitted.study.failure.signals},
        weights=block.weights,
        fails=simulated.to_failure[0] < 0,
    )


def _candidates(fitted: Fitted, block: Block, simulated: Simulated) -> Sampled:
    margins, runs = np.stack([simulated.to_failure, simulated.to_distrust]), block.runs
    near = nearness(margins, ~simulated.central.uncovered, block.weights)
    reaching = {name: own.inputs for name, own in zip(fitted.study.components, simulated.central.reports, strict=True)}
    return Sampled(
        dict(runs.inputs),
        runs.noise[0],
        runs.offsets,
        reaching,
        margins[:, 0].T,
        block.weights,
        near,
        near / block.uniform,
    )


def _screening_draws(fitted: Fitted, runs: int, widening: float, rng: np.random.Generator) -> Draws:
    """Each cohort gets another system, exaggerated to both sides."""
    if not fitted.uncertain:
        return Draws.central(widening)
    systems = np.tile(rng.integers(1, SYSTEMS + 1, cohorts_in(runs)), (2, 1))
    return Draws.beside_central(systems, EXAGGERATION * np.array([[1.0], [-1.0]]), widening, is_screening=True)


def screen(fitted: Fitted, nuisance: Nuisance, field: FieldRuns) -> Screening:
    study, rng, heaviest = fitted.study, named_generator(STREAM, "screening"), field.heaviest
    in_gaps: dict[str, list[dict[int, Extent]]] = {name: [] for name in study.measured}
    where_broken: dict[str, list[Extent]] = {name: [] for name in study.components}
    of_blocks, typical, kept, failing = [], None, None, None
    for block in field.blocks():
        worst, weights = nuisance.worst(fitted.system, block.runs, block.weights), block.weights
        block = block._replace(runs=worst.runs)
        simulated = simulate(fitted.system, block.runs, _screening_draws(fitted, len(weights), nuisance.widening, rng))
        outside, broken = _first_losses(simulated)

        shares = _shares(fitted, block, simulated, outside, broken)
        costs = weights.sum() * np.array(worst.costs)
        of_blocks.append(shares._replace(failing_anyway=weights.sum() * worst.failing_anyway, costs=costs))
        is_lost = simulated.central.uncovered | (simulated.to_failure[0] < 0) | (simulated.to_distrust[0] < 0)
        heaviest = max(heaviest, (weights * is_lost).reshape(-1, block.copies).sum(axis=1).max())
        for name, report, left, failed in zip(
            study.components, simulated.central.reports, outside, broken, strict=True
        ):
            if left.any():
                points = np.transpose([column[left] for column in report.inputs])
                in_gaps[name].append(extents(fitted.domain(name), points, weights[left]))
            if failed.any():
                where_broken[name].append(Extent.of(np.transpose(report.inputs)[failed], weights[failed]))
        candidates = _candidates(fitted, block, simulated)
        kept = candidates.added_to(kept, field.sampled + 1)
        to_failure = np.where(simulated.central.uncovered, np.inf, simulated.to_failure[0])
        failing = candidates._replace(priority=np.where(to_failure < 0, weights / block.uniform, -to_failure)).added_to(
            failing, _WORST
        )
        typical = typical or _typical(fitted, block, simulated, outside, broken)

    assert kept is not None and failing is not None and typical is not None
    shares = Shares._make(sum(values) for values in zip(*of_blocks, strict=True))
    among_failing = np.clip((shares.failing - shares.failing_anyway) / (shares.costs.sum() or 1.0), 0.0, 1.0)
    return Screening(
        shares,
        Costs(*shares.costs).times(among_failing),
        {name: named_gaps(study, name, fitted.domain(name), own) for name, own in in_gaps.items()},
        {
            name: Extent.joined(own).as_gap(study.labels(study.components[name].inputs))
            for name, own in where_broken.items()
            if own
        },
        float(max(heaviest, field.unseen * shares.lost)),
        typical,
        *kept.drawn(field.sampled),
        failing,
    )
