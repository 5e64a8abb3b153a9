"""`optimize`: the cheapest design that the benches can vouch for."""

import dataclasses
import functools
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
import optax
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from dpjax.design import account
from dpjax.design.certifying import Certified, Certifier
from dpjax.design.descent import OPTIMISERS, descend
from dpjax.design.guarantee import Aim, Guarantee
from dpjax.design.optimism import MOST, optimism
from dpjax.design.search import HIGHEST_RATE, Cost, Search, Trial
from dpjax.design.space import Box, Space
from dpjax.errors import InputError, choice, probability, whole_number
from dpjax.methods.interface import Settings, only_smooth, working_on
from dpjax.methods.registry import method_named
from dpjax.methods.smooth.method import Smooth, fit_to_search
from dpjax.results.records import Design, Step
from dpjax.results.result import Result
from dpjax.support.phrases import percent_up
from dpjax.support.progress import shown
from dpjax.support.randomness import seeded
from dpjax.support.sentences import Note
from dpjax.surrogates.streams import spread_evenly
from dpjax.system.parameters import stated_cost, values_of
from dpjax.system.study import Study
from dpjax.tuning.search import Finished

Strategy = Callable[[Search, np.ndarray, np.random.Generator], None]

_WITHIN_REACH = 0.1  # of a coordinate: the shortfall up to which a bound is worth computing
_OTHER_STARTS = 12  # that are looked at where a descent has found nothing


def _by_gradient(
    optimiser: optax.GradientTransformation, search: Search, start: np.ndarray, rng: np.random.Generator
) -> None:
    descend(search, start, optimiser)
    assert search.best is not None
    if search.merit(search.best)[0] > (sys.float_info.max if search.by_cost else 0.5):
        low, high = search.box
        others = [search.evaluate(low + (high - low) * own) for own in spread_evenly(rng, _OTHER_STARTS, len(low))]
        if any(search.best is other for other in others):
            descend(search, search.best.point, optimiser)


def _strategy(optimizer: Any) -> Strategy:
    if isinstance(optimizer, optax.GradientTransformation):
        return functools.partial(_by_gradient, optimizer)
    if (name := choice(optimizer, ("gradient", "bayes", *OPTIMISERS), "optimizer")) == "bayes":
        from dpjax.design.bayes import bayesian  # scikit-learn is slow to load

        return bayesian
    return functools.partial(_by_gradient, OPTIMISERS["adam" if name == "gradient" else name]())


@dataclasses.dataclass
class _Run:
    """One call of `optimize`."""

    certifier: Certifier
    strategy: Strategy
    steps: int
    rng: np.random.Generator
    is_out_of_steps: bool = False  # in the last search

    @property
    def stopped(self) -> str:
        return "interrupted" if self.search.interrupt.was_asked else "budget" if self.is_out_of_steps else "converged"

    @property
    def search(self) -> Search:
        return self.certifier.search

    def _best(self, start: np.ndarray, aim: Aim, box: Box, by_cost: bool) -> Trial:
        """It may cross a hole in a bench's values, but does not end in one.

        The search is left with the covered box around that point, and with an aim that allows for its optimism.
        """
        search = self.search
        search.restart(aim, box, by_cost)
        search.left, self.is_out_of_steps = self.steps, False
        try:
            self.strategy(search, start, self.rng)
        except Finished:
            self.is_out_of_steps = True
        except KeyboardInterrupt:
            search.interrupt.was_asked = True
        point = start if search.best is None else search.best.point
        search.box = search.space.covered_near(point)
        search.follow(search.box.clip(point), moved=0.05)
        best = search.trial_at(search.box.clip(point))
        search.aim = search.aim._replace(envelopes=1 + optimism(search, best))
        return best

    def safest(self, start: np.ndarray) -> Certified:
        return self.certifier.at(self._best(start, Aim(HIGHEST_RATE), self.search.space.span, by_cost=False))

    def _cheap(self, start: np.ndarray, box: Box, require: float) -> list[Certified]:
        """The designs whose bounds were computed. None are, if the search has come nowhere near the requirement."""
        guarantee = self.search.guarantee
        if not (allowed := guarantee.allows(require)):
            return []
        best = self._best(start, Aim(max(allowed, guarantee.least_rate)), box, by_cost=True)
        is_within_reach = best.shortfall(self.search.box) < _WITHIN_REACH or best.lost < 2 * require
        if is_within_reach or self.stopped == "interrupted":
            return self.certifier.cheapest(best, require)
        return []

    def cheapest(self, start: np.ndarray, require: float) -> Certified:
        """If none meets the requirement, the safest."""
        search, tried = self.search, self._cheap(start, self.search.space.span, require)
        if all(own.f_max > require for own in tried) and self.stopped != "interrupted":
            tried.append(safe := self.safest(start if search.best is None else search.best.point))
            # From there it keeps to the same side of every hole.
            if safe.f_max <= require and self.stopped != "interrupted":
                tried += (again := self._cheap(safe.trial.point, search.box, require))
                if all(own.f_max > require for own in again):
                    missing = again[-1].trial if again else search.best or safe.trial
                    tried += self.certifier.between(missing.point, safe.trial.point, require)
        if meeting := [own for own in tried if own.f_max <= require]:
            return min(meeting, key=lambda own: own.trial.cost)
        return min(tried, key=lambda own: own.f_max)

    def design(self, chosen: Certified, require: float | None, by_cost: bool, has_own_cost: bool) -> Design:
        search, parameters = self.search, self.search.space.parameters
        search.box = search.space.covered_near(chosen.trial.point)
        design = Design(
            require=require,
            start=values_of(parameters),
            ranges={name: own.range for name, own in parameters.items() if own.range},  # type: ignore[misc]
            has_own_cost=has_own_cost,
            optimism=chosen.method.settings.optimism or 0.0,
            limited_by=tuple(account.limited_by(search, chosen, require)),
        )
        if require is None or not by_cost or self.stopped == "interrupted":
            return design
        return account.with_other_costs(design, search, chosen, require)


def _checked_cost(study: Study, cost: Any, require: float | None) -> Cost | None:
    if not any(own.range for own in study.parameters.values()):
        raise InputError(
            "the study has no parameter with a range. Name the inputs that are chosen, as in "
            "[parameters] gain = { value = 1.0, range = [0.2, 3.0] }."
        )
    if cost is None:
        has_costs = any(own.cost for own in study.parameters.values() if own.range)
        return functools.partial(stated_cost, study.parameters) if has_costs else None
    if not callable(cost):
        raise InputError(f"the cost is {cost!r}. Give a function of the dict of the parameters.")
    if require is None:
        raise InputError("a least cost needs a requirement. Give 'require', or no cost for the lowest F_max.")
    return cost


def optimize(
    study: Study,
    *,
    require: float | None = None,
    cost: Cost | None = None,
    method: str = "safeguarded",
    confidence: float = 0.95,
    seed: int = 0,
    optimizer: str | optax.GradientTransformation = "gradient",
    steps: int = 100,
    progress: bool | None = None,
) -> Result:
    """Choose the study's parameters: the least cost at which F_max meets a requirement, or else the lowest F_max.

    The bound is computed afresh at the chosen design. If none meets the requirement, it is that of the best one, and
    `result.design.limited_by` says why. Ctrl-C ends the search and returns the best design so far.

    Args:
        require: The highest F_max that is acceptable.
        cost: A JAX function of the dict of all parameters. The default is the sum of their stated costs.
        method: Only "smooth" can choose a design. It must be named, since it assumes more than the default.
        seed: For the search's own draws.
        optimizer: "gradient", "adam", "rprop", "rmsprop", "sgd", any optax optimiser, or "bayes" for comparison.
            Each parameter's range has a length of 1 for it.
        steps: The most evaluations of a search.
        progress: Show a progress bar. `None` does so on a terminal.
    """
    settings = Settings(method, "jax", confidence, seed, planning=True)
    strategy, steps = _strategy(optimizer), whole_number(steps, "steps", 1)
    require = None if require is None else probability(require, "require")
    if method_named(method) is not Smooth:
        raise only_smooth(method, "cannot choose a design")
    progress = sys.stderr.isatty() if progress is None else progress
    history: list[Step] = []
    with working_on(study), shown(progress), threadpool_limits(1):
        own_cost = _checked_cost(study, cost, require)
        fitted, chooser = fit_to_search(study, 1 + settings.seed)
        guarantee, space = Guarantee(fitted, settings.confidence, 1 + settings.seed), Space.of(fitted)
        with tqdm(total=steps, desc="optimizing", unit="step", leave=False, disable=not progress) as bar:

            def after(step: Step) -> None:
                history.append(step)
                priced = "" if step.cost is None else f"cost {step.cost:.5g}, "
                bar.set_postfix_str(f"{priced}F_max about {percent_up(step.f_max or 0.0)}", refresh=False)
                bar.total = max(bar.total, len(history))
                bar.update()

            search = Search(guarantee, space, own_cost, after)
            run = _Run(Certifier(search, study, settings, chooser), strategy, steps, seeded(settings.seed))
            start, by_cost = space.point_of(values_of(study.parameters)), own_cost is not None and require is not None
            with search.interrupt.deferred():
                chosen = run.cheapest(start, require) if by_cost and require else run.safest(start)
                chosen.method.require_coverage()
                design = run.design(chosen, require, by_cost, has_own_cost=cost is not None)
                result = chosen.method.at_fit()
        if cost is not None:
            result = dataclasses.replace(result, cost=float(np.reshape(cost(result.parameters), ())))
    applying = {"too_many_parameters": design.optimism >= MOST, "design_interrupted": run.stopped == "interrupted"}
    warnings = [*result.warnings, *(Note(code) for code, applies in applying.items() if applies)]
    record: dict[str, Any] = {"stopped": run.stopped, "history": tuple(history), "warnings": warnings}
    return dataclasses.replace(
        result, design=design, optimizer=optimizer if isinstance(optimizer, str) else "optax", **record
    )
