"""What a search for a design holds at 0 or above: the margin to failure that is guaranteed at the required rate.

In each plausible system that is a quantile of the runs' margins. The guaranteed one is their mean, less as many
deviations as the confidence asks for. Unlike F_max, it has a gradient where every run fails and where none does.

Its systems, noise and field rows are all other ones than the bound's, so a design cannot be fitted to those.
"""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np
from scipy.special import expit, ndtri

from dpjax.methods.nuisance import Nuisance
from dpjax.methods.smooth import tail
from dpjax.methods.smooth.chosen import SEARCHED, split
from dpjax.methods.smooth.limit import Limit
from dpjax.methods.smooth.moving import SetInputs, runs_at, set_inputs, with_coverage
from dpjax.methods.smooth.pool import Pool, search_at_rank
from dpjax.methods.smooth.ranks import WINDOW, Ranked, logit, sampled_by_rank
from dpjax.methods.smooth.runs import Block, blocks_of_rows, effort_for, uniform_numbers, use_of
from dpjax.methods.system_tests import compare
from dpjax.simulator.regions import ways_to_fail
from dpjax.simulator.simulate import simulate
from dpjax.simulator.types import CENTRAL, Draws, Runs, System
from dpjax.support.arrays import Array, namespace, pytree, static
from dpjax.support.compilation import compiled
from dpjax.surrogates.fit import at_other_values
from dpjax.surrogates.fitted import Fitted
from dpjax.surrogates.models import for_tracing
from dpjax.system.columns import named_generator
from dpjax.system.drawn import field_at
from dpjax.system.parameters import values_of
from dpjax.system.use import in_proportion

_SYSTEMS = 16
_FAILING, _POOL = 80, (8_192, 200_000)  # runs of the pool that fail at the rate, within these sizes
_LEAST_FAILING = 5  # field rows, on which a quantile rests
_TAIL_DRAWS, _RADII = 0.15, np.array([-1.0, -0.3, 0.4])  # of a bound's draws; and normal scores, about the rate's
_WITHIN = 0.01  # deviations, by which the runs must keep within the benches' coverage
_MISJUDGED = 3.0  # the most by which the runs are taken to be off in their rate
_RATES = expit(np.linspace(-22, 6, 57))  # at which an estimate of F_max is sought


class Aim(NamedTuple):
    rate: float  # of the runs, that may be lost
    offset: float = 0.0  # the margin to failure that a run must keep
    envelopes: float = 1.0  # a factor on the allowance for the fit's error. At 0 the central system is taken for real
    needs_coverage: bool = True


@pytree
class _Sample:
    system: System
    runs: Runs
    weights: np.ndarray
    draws: Draws
    deviations: float  # over the systems
    inputs: SetInputs = static()

    def margins(self, values: Mapping[str, Array]) -> Array:
        """[systems, runs, 2]"""
        return simulate(self.system, runs_at(self.runs, self.inputs, values), self.draws).margins

    def ranked(self, margins: Array, aim: Aim) -> Ranked:
        """A run that is far out counts for less, so that one which diverges outweighs no others."""
        xp = namespace(margins)
        trusted = xp.where(aim.needs_coverage > 0, margins[..., 1] - _WITHIN, np.inf)
        return Ranked.of(xp.arcsinh(xp.minimum(margins[..., 0] - aim.offset, trusted)), self.weights)

    def guaranteed(self, quantiles: Array, aim: Aim) -> Array:
        """From each system's [..., systems]."""
        central, others = quantiles[..., 0], quantiles[..., min(1, quantiles.shape[-1] - 1) :]
        deviation = (others.var(axis=-1) + np.finfo(float).tiny ** 0.5) ** 0.5
        return central + aim.envelopes * (others.mean(axis=-1) - self.deviations * deviation - central)


def margin_in(sample: _Sample, values: Mapping[str, Array], aim: Aim) -> tuple[Array, Array]:
    """The guaranteed margin, and all runs' own."""
    margins = sample.margins(values)
    return sample.guaranteed(sample.ranked(margins, aim).around(aim.rate), aim), margins


# As a lambda, it is left to JAX's own cache, which knows a user's traced model by what it computes.
_with_gradient = compiled(lambda *given: jax.value_and_grad(margin_in, argnums=1, has_aux=True)(*given))


class Guarantee:
    """Call `follow` first, and again whenever the design has moved far.

    Attributes:
        limit: About that of the bound, but for a tail that is sampled.
        least_rate: That the search's runs resolve.
    """

    def __init__(self, fitted: Fitted, confidence: float, stream: int) -> None:
        """The fit's systems are drawn from that stream."""
        widening = max((comparison.widening for comparison in compare(fitted)), default=1.0)
        self.fitted, self._stream, self._nuisance = fitted, stream, Nuisance.of(fitted, widening=widening)
        study, parts = fitted.study, split(fitted.study)
        self._use, self._has_tail = parts[0] if parts else use_of(study), tail.can_be_sampled(study)
        size = fitted.field_size.rows if fitted.field_size else study.whole_field_rows
        if study.remarks["field"].complete and not study.stated_inputs:
            size = effort_for(fitted).noise_runs if fitted.has_noise else 1 / tail.LEAST
        self.limit = Limit(size * (1 - SEARCHED if parts else 1), 1.0, confidence)
        rows = len(self._use.rows) if parts else min(size, _POOL[1])
        self.least_rate = tail.LEAST if self._has_tail else min(_LEAST_FAILING / rows, 0.25)
        self.deviations = ndtri(confidence)
        self._pool: Pool | None = None

    def take_all_rows(self) -> None:
        """Once the design is chosen, they tell more about others beside it."""
        self._use, self.least_rate = use_of(self.fitted.study), self.least_rate * SEARCHED

    def limit_near(self, rate: float) -> Limit:
        return tail.limit_near(rate, self.fitted.study, self.limit.confidence) if self._has_tail else self.limit

    def allows(self, f_max: float) -> float:
        """The rate of lost runs that gives about this bound."""
        return self.limit_near(f_max).allows(f_max)

    def _plain_pool(self, rate: float) -> Pool:
        fitted, count = self.fitted, int(np.clip(_FAILING / rate, *_POOL))
        if fitted.study.copula is not None:
            scores = len(fitted.study.stated_inputs)
            uniform, numbers = uniform_numbers(named_generator(self._stream, "runs"), count, scores + fitted.noises)
            runs = fitted.runs(field_at(fitted.study, ndtri(numbers[:, :scores])), ndtri(numbers[:, scores:]))
            return Pool.of([Block(runs, 1, np.full(count, 1 / count), uniform)])
        rows, shares = self._use
        if len(rows) > count or fitted.has_noise:
            rows, shares = rows[in_proportion(shares, count)], np.full(count, 1 / count)
        return Pool.of(blocks_of_rows(fitted, rows, shares, 1, self._stream))

    def _pool_at(self, values: Mapping[str, float], rate: float) -> Pool:
        if not (self._has_tail and rate < 2 * tail.RARE):
            return self._plain_pool(rate)
        last = self._pool or self._plain_pool(1.0)
        last = last._replace(runs=runs_at(last.runs, set_inputs(self.fitted.study), values))
        found = search_at_rank(self.fitted, self._nuisance, last, rate, self._stream)
        proposal = tail.Proposal.along([found], _RADII - ndtri(rate), _POOL[0], _TAIL_DRAWS)
        return Pool.of(tail.blocks_of(tail.Scores(self.fitted, self._nuisance), proposal, self._stream))

    def follow(self, values: Mapping[str, float], rate: float) -> None:
        """Judge the benches' domains at this design, and choose the runs that are nearest to each way to fail."""
        is_there = values == values_of(self.fitted.study.parameters)
        self.fitted = fitted = self.fitted if is_there else at_other_values(self.fitted, values)
        self._pool = pool = self._pool_at(values, rate)
        system, margins = with_coverage(fitted), []
        assert system.failure is not None
        for block in fitted.blocks(pool.runs.size, 1):
            simulated = simulate(system, pool.runs.take(block), CENTRAL)
            ways = [
                np.broadcast_to(way.margin(simulated.signals), simulated.to_failure.shape)
                for way in ways_to_fail(system.failure)
            ]
            margins.append(np.vstack([*ways, simulated.to_distrust]))
        ranked = Ranked.of(np.nan_to_num(np.hstack(margins), nan=-1.0), pool.weights)
        # A way that is far off gets fewer runs, in case the design comes nearer to it.
        nearest = ranked.around(rate)[:, None]
        ranks = (ranked.by_run() * (1 + 4 * np.clip(nearest - nearest.min(), 0, 2))).min(axis=0)
        count = effort_for(fitted).sampled // 2 if not fitted.study.loop else effort_for(fitted).sampled
        chosen, stands_for = sampled_by_rank(ranks, pool.weights, pool.uniform, rate / np.exp(WINDOW), count)
        runs = self._nuisance.worst(fitted.system, pool.runs.take(chosen)).runs
        draws = Draws.beside_central(
            np.arange(1, 1 + _SYSTEMS * bool(fitted.uncertain)), widening=self._nuisance.widening
        )
        inputs = set_inputs(fitted.study)
        self.sample = _Sample(system, runs, stands_for * pool.weights[chosen], draws, self.deviations, inputs)

    def margin(self, values: Mapping[str, Array], aim: Aim) -> tuple[float, np.ndarray]:
        margin, margins = margin_in(self.sample, values, aim)
        return float(margin), margins

    def margin_and_gradient(self, values: Mapping[str, Array], aim: Aim) -> tuple[float, np.ndarray, dict[str, float]]:
        given = jax.tree.map(np.float64, (dict(values), aim))
        try:
            (margin, margins), gradient = jax.device_get(_with_gradient(for_tracing(self.sample), *given))
        except jax.errors.JaxRuntimeError:
            self.margin(values, aim)  # if a model has raised, it does so again in its own words
            raise
        return float(margin), margins, gradient

    def margin_for(self, margins: np.ndarray, aim: Aim) -> float:
        """For another aim, from the runs' margins."""
        return float(self.sample.guaranteed(self.sample.ranked(margins, aim).around(aim.rate), aim))

    def errors(self, margins: np.ndarray, aim: Aim) -> np.ndarray:
        """By how much each system's quantile is above the central one's."""
        quantiles = self.sample.ranked(margins, aim).around(aim.rate)
        return quantiles[min(1, len(quantiles) - 1) :] - quantiles[0]

    def central_margins(self, margins: np.ndarray, aim: Aim) -> np.ndarray:
        """The central system's quantiles of the margins to failure and to distrust."""
        return Ranked.of(margins[0].T, self.sample.weights).around(aim.rate)

    def lost(self, margins: np.ndarray, aim: Aim) -> float:
        """The rate at which the guaranteed margin is 0."""
        ranked = self.sample.ranked(margins, aim)
        quantiles = np.transpose(
            [np.interp(logit(_RATES), logit(ranks), own) for own, ranks, _ in zip(*ranked, strict=True)]
        )
        guaranteed = np.maximum.accumulate(self.sample.guaranteed(quantiles, aim))
        return float(expit(np.interp(0.0, guaranteed, logit(_RATES), left=-np.inf, right=np.inf)))

    def calibration(self, margins: np.ndarray, aim: Aim, known: float) -> float:
        """The factor from the rate that a bound has shown at a design, to that of these runs there."""
        lost = self.lost(margins, aim)
        return float(np.clip(lost / known, 1 / _MISJUDGED, _MISJUDGED)) if lost and known else 1.0

    def f_max(self, lost: float) -> float:
        """An estimate."""
        return self.limit_near(max(lost, tail.LEAST)).of(lost)

    def per_factor(self, margins: np.ndarray, aim: Aim) -> float:
        """The margin that lowers the rate by a factor of e."""
        rates = aim.rate * np.exp([[[-0.5]], [[0.5]]]).clip(max=0.9 / aim.rate)
        rarer, commoner = Ranked.of(margins[..., 0], self.sample.weights).around(rates)
        return float(max(np.median(commoner - rarer), rarer.std() / 2))

    def stricter(self, aim: Aim, margins: np.ndarray, by: float, least_unit: float) -> Aim:
        """So that the logarithm of F_max falls by about so much, at a design with these margins.

        The rate and the offset take half each. The first serves where coverage binds, and the second where the
        runs hardly scatter. Where they do not at all, the offset moves in the `least_unit`.
        """
        unit = max(self.per_factor(margins, aim), least_unit)
        return aim._replace(rate=min(aim.rate * np.exp(-by / 2), 0.9), offset=aim.offset + unit * by / 2)
