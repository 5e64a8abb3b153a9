"""A field that is stated as distributions, and drawn."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from dpjax.errors import InputError, choice, finite_number
from dpjax.system import columns, distributions
from dpjax.system.columns import Table
from dpjax.system.rank_correlation import Quantiles, check_drawn, of_scores

DRAWS = 200_000  # with no failure among them, they prove 0.0015% at 95% confidence
_ROUNDING = 1e-9  # of an eigenvalue
_TRIED = 5_000  # draws, at least, that are compared with their distribution
_RANKED = 20_000  # draws, at least, whose rank correlations are compared with the stated ones
_EVEN_SCORES = ndtri((np.arange(_TRIED) + 0.5) / _TRIED)
_OTHERWISE = "Choose another distribution, or give a table of draws."

Correlations = Sequence[tuple[str, str, float]]


class Copula:
    """Signals as a function of as many independent standard normal *scores*."""

    def __init__(self, stated: Mapping[str, Any], correlations: Correlations) -> None:
        self._stated, names, matrix = dict(stated), list(stated), np.eye(len(stated))
        self._quantiles: dict[str, Quantiles] = {}
        for first, second, rank in correlations:
            pair = [names.index(first), names.index(second)]
            matrix[pair, pair[::-1]] = of_scores({name: self._of(name) for name in (first, second)}, rank)
        spectrum, basis = np.linalg.eigh(matrix)
        if spectrum[0] < -_ROUNDING:
            raise InputError(
                "correlations: no Gaussian copula has them all at once. A pair that is left out counts as 0, "
                "so list every pair that they imply, or weaken some."
            )
        self.root = basis * np.sqrt(np.where(spectrum > _ROUNDING, spectrum, 0.0)) @ basis.T
        self.means = np.zeros(len(names))

    def _of(self, name: str) -> Quantiles:
        if name not in self._quantiles:
            try:
                quantiles = distributions.quantiles(self._stated[name])
            except RuntimeError:
                raise InputError(f"field: SciPy cannot compute the far quantiles of {name!r}. {_OTHERWISE}") from None
            if not distributions.is_sample_of(self._stated[name], quantiles(_EVEN_SCORES)):
                raise InputError(
                    f"field: the quantiles of {name!r} contradict its own distribution function, as SciPy computes "
                    f"them. {_OTHERWISE}"
                )
            self._quantiles[name] = quantiles
        return self._quantiles[name]

    def given(self, name: str, score: float) -> "Copula":
        """Where this signal has the value of that score. The others follow it as far as they are correlated."""
        own, changed = self.root[list(self._stated).index(name)], copy.copy(self)
        changed.root, changed.means = self.root - np.outer(self.root @ own, own), score * self.root @ own
        return changed

    def __call__(self, scores: np.ndarray) -> Table:
        correlated = zip(self._stated, self.root @ scores.T + self.means[:, None], strict=True)
        return {name: self._of(name)(own)[:, None] for name, own in correlated}


class Drawn(NamedTuple):
    table: Any
    signals: list[str]  # those that were drawn
    copula: Copula | None = None  # where that gives the whole field


def checked_correlations(given: Any) -> list[tuple[str, str, float]]:
    def is_entry(each: Any) -> bool:
        return isinstance(each, list | tuple) and len(each) == 3 and all(isinstance(name, str) for name in each[:2])

    if not isinstance(given, list | tuple) or not all(map(is_entry, given)):
        raise InputError(
            f"correlations is {given!r}. Give lists of two signals and their rank correlation, "
            'as in [["load", "ambient", 0.6]].'
        )
    found: list[tuple[str, str, float]] = []
    for first, second, value in given:
        rank = finite_number(value, what := f"correlations: that of {first!r} and {second!r}")
        if abs(rank) > 1:
            raise InputError(f"{what} is {rank:g}. Give a number from -1 to 1.")
        if first == second or any({first, second} == {*each[:2]} for each in found):
            raise InputError(f"correlations: {first!r} and {second!r} are no new pair. List each pair of signals once.")
        found.append((first, second, rank))
    return found


def _correlated(correlations: Correlations, stated: Mapping[str, Any], wanted: Sequence[str]) -> list[str]:
    named = {choice(name, wanted, "system input in correlations:") for each in correlations for name in each[:2]}
    for name in (name for name in wanted if name in named and not distributions.has_quantiles(stated.get(name))):
        raise InputError(
            f"correlations: {name!r} has no stated distribution of one number. Give it one, or leave the pair out: "
            "measured rows and samplers carry their own dependence."
        )
    return [name for name in wanted if name in named]


def _drawn(name: str, stated: Any, rows: int, rng: np.random.Generator) -> np.ndarray:
    """By the distribution's own sampler, or by its quantiles where that draws something else.

    SciPy's samplers wrap an angle at ±π whatever its scale, and cut a shifted count down to a whole number.
    """
    try:
        values = np.reshape(distributions.draw(stated, rows, rng), (rows, -1))
        if not distributions.has_quantiles(stated):
            return values
        further = distributions.draw(stated, max(_TRIED - rows, 1), copy.deepcopy(rng))
    except (TypeError, ValueError) as error:
        raise InputError(f"field: {name!r} cannot be drawn ({error}). Check the distribution's parameters.") from None
    if distributions.is_sample_of(stated, columns.numeric(np.append(values, further), name, "field")[:, 0]):
        return values
    return Copula({name: stated}, ())(rng.standard_normal((rows, 1)))[name]


def draw_field(
    field: Any, wanted: Mapping[str, str], correlations: Correlations, draws: int, seed: int, complete: bool
) -> Drawn:
    """`wanted` gives each signal the key of its random stream.

    Distributions beside measured columns take their length. A `complete` table is repeated first, to about `draws`.
    """
    if distributions.is_distribution(field):
        raise InputError(
            "field: a distribution has no signal's name. Give a dict, as in {'load': scipy.stats.norm(5, 1)}."
        )
    given = dict(field) if isinstance(field, Mapping) else {}
    stated = {name: given[name] for name in wanted if distributions.is_distribution(given.get(name))}
    correlated = _correlated(correlations, stated, list(wanted))
    if complete and (callable(field) or len(stated) == len(wanted)):
        raise InputError("field: 'complete' is said of a table, and this field is drawn. Leave it out.")
    if callable(field):
        try:
            return Drawn(field(columns.named_generator(seed, "field"), draws), list(wanted))
        except TypeError as error:
            raise InputError(
                f"field: the sampler cannot be called ({error}). Write it as sampler(rng, rows)."
            ) from error
    if not stated:
        return Drawn(field, [])
    rows = next((len(given[name]) for name in wanted if name in given and name not in stated), draws)
    if complete and (copies := draws // max(rows, 1)) > 1:
        given, rows = {name: columns.repeated(each, copies) for name, each in given.items()}, rows * copies
    streams = {name: columns.named_generator(seed, f"field {wanted[name]}") for name in stated}
    for name, each in stated.items():
        # A correlated one is only tried here, so that a fault in it is named.
        given[name] = _drawn(name, each, 1 if name in correlated else rows, streams[name])
    whole = len(stated) == len(wanted) and all(map(distributions.has_quantiles, stated.values()))
    if correlated:
        scores = np.column_stack([streams[name].standard_normal(rows) for name in correlated])
        copula = Copula({name: stated[name] for name in correlated}, correlations)
        given |= (ranked := copula(scores))
        if rows < _RANKED:
            ranked = copula(columns.named_generator(0, "correlations").standard_normal((_RANKED, len(correlated))))
        check_drawn(ranked, correlations)
    if whole and correlated != list(stated):  # or that one serves, with the quantiles that it has found
        copula = Copula(stated, correlations)
    return Drawn(given, list(stated), copula if whole else None)
