"""The searches that `tune` offers: an optimiser, with or without the jumps."""

from typing import Any

import numpy as np

from dpjax.errors import InputError, choice
from dpjax.tuning.descent import DEFAULT, OPTIMISERS, descent_by
from dpjax.tuning.jumps import jump, no_descent
from dpjax.tuning.search import Search, Strategy, random_search

BLIND = ("bayes", "random")  # they choose their points without a gradient
NAMES = ("gradient", "jumps", *BLIND, *OPTIMISERS)


def _bayesian() -> Strategy:
    try:
        from dpjax.tuning.bayes import bayesian
    except ImportError:
        raise InputError(
            "Bayesian optimisation needs the extra 'bayes'. In the dpjax checkout, run: pip install '.[bayes]'"
        ) from None
    return bayesian


def _is_optax(optimizer: Any) -> bool:
    if isinstance(optimizer, str):
        return False
    import optax

    return isinstance(optimizer, optax.GradientTransformation)


def _by_gradient(optimizer: Any, jumps: bool, survey: bool) -> Strategy:
    def strategy(search: Search, start: np.ndarray, rng: np.random.Generator) -> None:
        descent = descent_by(optimizer, search)
        if jumps:
            jump(search, start, descent, survey)
        else:
            list(descent(search, search.evaluate(start)))

    return strategy


def _after_jumps(then: Strategy | None, survey: bool) -> Strategy:
    def strategy(search: Search, start: np.ndarray, rng: np.random.Generator) -> None:
        jump(search, start, no_descent, survey)
        if then is not None:
            then(search, start, rng)

    return strategy


def strategy_for(optimizer: Any, jumps: bool, survey: bool) -> Strategy:
    """`optimizer` and `jumps` are those of `tune`, and `survey` is that of `jump`."""
    if not isinstance(jumps, bool):
        raise InputError(f"'jumps' is {jumps!r}. Give True or False.")
    if _is_optax(optimizer):
        return _by_gradient(optimizer, jumps, survey)
    name = choice(optimizer, NAMES, "optimizer")
    if name == "jumps":
        if not jumps:
            raise InputError("the optimizer 'jumps' does nothing but jump. Choose another, or allow the jumps.")
        return _after_jumps(None, survey)
    if name in BLIND:
        blind = _bayesian() if name == "bayes" else random_search
        return _after_jumps(blind, survey) if jumps else blind
    return _by_gradient(DEFAULT if name == "gradient" else name, jumps, survey)
