"""Choosing one output's Gaussian process by its likelihood: the warps, the kernel, the model, the inducing points."""

import itertools
from typing import NamedTuple

import numpy as np

from dpjax.support.tiles import padded_width
from dpjax.surrogates.gp import FAMILIES, Data, Hyperparameters
from dpjax.surrogates.lasting import Lasting
from dpjax.surrogates.likelihood import Prior, descend, flat
from dpjax.surrogates.projecting import projected
from dpjax.surrogates.training import MOST_DIRECTIONS, SIZES, Choice, Directions, Form, Measurements, TrainingSet

_WORTH_A_LOGARITHM = 1.5  # the ratio of a signal's ends, below which its logarithm is nearly a line
_RANKED, _SETTLED = 0.1, 1e-3  # the fall of the loss that a further step must promise
# A choice must be this much likelier, as a logarithm, to replace a plainer or more cautious one.
_EVIDENCE = 3.0
# In the order of `Hyperparameters`. The noise's trend is kept gentle, or it would explain a step away as noise.
_LIMITS = (*np.log([0.03, 1e-4, 1e-4, 1e-4, 1e-7]), -0.5), (*np.log([300, 1e4, 1e3, 1e3, 3]), 0.5)
# A probit has units of its own, and a few events cannot show that it is a straight line.
_OUTCOME_LIMITS = (*np.log([0.1, 0.3, 0.3, 0.3, 1]), 0.0), (*np.log([10, 30, 30, 30, 1]), 0.0)
# Rows from which noise may hide a bump. Fewer leave the noise itself so open that it holds any, and an error on top of
# it would only blur what they show.
_HIDING_ROWS = 20
_SMOOTHEST = 1  # among FAMILIES
# The log-lengthscale above the usual one, and the log-noise, from which a descent starts.
_NOISY_START, _WAVY_START = (0.5, np.log(0.2)), (np.log(0.15), np.log(0.01))
# With lasting terms:
_LASTING_START = Lasting(unit_size=np.log(0.5), tilt=-2.0, curve=-2.0, slow=np.log(0.5), memory=np.log(10.0))
_LASTING_LIMITS = (
    Lasting(np.log(1e-5), -20, -20, np.log(1e-5), np.log(0.3)),
    Lasting(np.log(1e3), 20, 20, np.log(30), 0),  # `prior_of` sets the longest memory
)
_LEAST_WHITE = np.log(1e-4)  # of the noise. Their sample covariance cancels below that
_LASTING_SIZE = 2  # an index into SIZES. Each unit needs inducing points of its own


def _start(measured: Measurements, longer: float = 0.0, noise: float = 0.0) -> np.ndarray:
    width = measured.inputs.shape[1]
    start = flat((np.log(np.sqrt(width)) + longer, 0.0, -1.0, -1.0, noise, 0.0), padded_width(width))
    return start if measured.origins is None else np.append(start, _LASTING_START)


def prior_of(measured: Measurements) -> Prior:
    width, origins, is_slow = padded_width(measured.inputs.shape[1]), measured.origins, measured.has_slow_noise
    lowest, highest = (flat(own, width) for own in (_OUTCOME_LIMITS if measured.is_outcome else _LIMITS))
    if origins is not None:
        # A memory that is longer than a unit's rows is that unit's offset.
        low, high = _LASTING_LIMITS[0], _LASTING_LIMITS[1]._replace(memory=np.log(np.bincount(origins.groups).max()))
        has_term = np.repeat([bool(origins.units > 1), is_slow], [3, 2])
        lowest, highest = np.append(lowest, low), np.append(highest, np.where(has_term, high, low))
        at = Hyperparameters.of(np.arange(len(lowest)))
        lowest[at.noise] = max(lowest[at.noise], _LEAST_WHITE)
        if is_slow:  # it could explain a level or a trend away, whose doubt would then be lost
            lowest[at.slope] = 0.0
    may_hide = measured.is_unaided and len(measured.values) >= _HIDING_ROWS
    return Prior(_start(measured), lowest, highest, np.float64(may_hide), np.float64(is_slow))


def packed(choice: Choice) -> np.ndarray:
    form, family, size, hyperparameters, directions = choice
    learned = [directions.optimism, *directions.matrix.ravel()] if directions else []
    return np.array([*form, family, size, *hyperparameters, *learned], float)


def unpacked(saved: np.ndarray, measured: Measurements) -> Choice | None:
    """None if it is no fit of such measurements. A plain one is held within its limits, whatever the file holds."""
    prior, inputs = prior_of(measured), measured.inputs.shape[1]
    head, hyperparameters, rest = np.split(saved, [5, 5 + len(prior.mean)])
    lengths = [0, *(1 + inputs * np.arange(1, MOST_DIRECTIONS + 1))]
    if len(hyperparameters) < len(prior.mean) or len(rest) not in lengths or not np.all(np.isfinite(saved)):
        return None
    form, family, size = Form(*map(bool, head[:3])), int(head[3]) % len(FAMILIES), int(head[4]) % len(SIZES)
    if len(rest):
        return Choice(form, family, size, hyperparameters, Directions(rest[1:].reshape(inputs, -1), max(rest[0], 1.0)))
    return Choice(form, family, size, np.clip(hyperparameters, prior.lowest, prior.highest))


class _Tried(NamedTuple):
    loss: float  # in the output's own units, so that forms can be compared
    choice: Choice


def _descended(training: TrainingSet, data: Data, choice: Choice, tolerance: float = _SETTLED) -> _Tried:
    measured, scaling = training.measured, training.scaling
    loss, point = descend(choice.hyperparameters, choice.family, data, prior_of(measured), tolerance)
    stretches = scaling.unit / scaling.output.derivative(measured.values[measured.point_of < SIZES[0]])
    return _Tried(loss + np.sum(np.log(stretches)), choice._replace(hyperparameters=point))


def _logarithm_options(values: np.ndarray) -> tuple[bool, ...]:
    low, high = values.min(axis=0), values.max(axis=0)
    return (False, True) if np.any((low > 0) & (high > _WORTH_A_LOGARITHM * low)) else (False,)


def _likeliest(measured: Measurements) -> Choice:
    """The form and the kernel, on the first inducing points alone."""
    # A model that is a function is kept unless it harms. One that was read off a table is uncertain, and must help.
    was_read = bool(measured.model_deviation.any())
    options = (
        _logarithm_options(measured.inputs),
        _logarithm_options(measured.values),
        {measured.model is not None, False},
    )
    sets = {form: TrainingSet.of(measured, form) for form in itertools.starmap(Form, itertools.product(*options))}

    def tried(choice: Choice, tolerance: float = _SETTLED) -> _Tried:
        return _descended(sets[choice.form], sets[choice.form].unpooled(0), choice, tolerance)

    def cost(candidate: _Tried) -> float:
        form, family = candidate.choice[:2]
        departures = form.log_inputs, form.log_output, form.with_model == was_read, family == _SMOOTHEST
        return candidate.loss + _EVIDENCE * sum(departures)

    ranked = [tried(Choice(form, 0, 0, _start(measured, *_NOISY_START)), _RANKED) for form in sets]
    best = min(ranked, key=cost).choice
    first = min(tried(best), tried(best._replace(hyperparameters=_start(measured, *_WAVY_START))), key=cost)
    settled = [first, *(tried(first.choice._replace(family=family)) for family in range(1, len(FAMILIES)))]
    if best.form.with_model:
        # The forms were ranked under a rough kernel. A smoother one may do better without the model.
        alone = min((candidate for candidate in ranked if not candidate.choice.form.with_model), key=cost)
        settled.append(tried(alone.choice._replace(family=_SMOOTHEST)))
    return min(settled, key=cost).choice


def choose(measured: Measurements, may_grow: bool = True) -> Choice:
    """Unless it `may_grow`, it has only the first inducing points, and no projection. The rest then counts as noise."""
    prior = prior_of(measured)
    choice = Choice(Form(False, False, measured.model is not None), 0, 0, np.clip(prior.mean, *prior[1:3]))
    if (training := TrainingSet.of(measured, choice.form)).model_matches:
        return choice
    if not measured.is_outcome:
        choice = _likeliest(measured)
        training = TrainingSet.of(measured, choice.form)
    if measured.origins is not None and len(training.first_rows) > SIZES[0]:
        choice = choice._replace(size=_LASTING_SIZE)
    if not measured.is_outcome:
        if choice.size:
            choice = _descended(training, training.unpooled(choice.size), choice).choice
        while may_grow and not training.has_enough_points(choice):
            choice = choice._replace(size=choice.size + 1)
            choice = _descended(training, training.unpooled(choice.size), choice).choice
    if measured.is_outcome or (SIZES[choice.size] < len(training.first_rows) and not measured.has_slow_noise):
        for _ in range(3):  # pooling depends on the fit, so the two take turns
            choice = _descended(training, training.pooled(choice).data, choice).choice
    return projected(training, choice) if may_grow else choice


def prefers_slow_noise(in_order: Measurements, without: Choice) -> bool:
    """Whether the first rows are likelier with slow noise than with none. Both fits start from the one `without`.

    Any gain will do. In a sweep slow noise and a rough function look alike, and the first is the cautious reading.
    """
    prior, data = prior_of(in_order), TrainingSet.of(in_order, without.form).unpooled(1)
    fresh, rest = _start(in_order, *_NOISY_START), -2  # the last two are those of slow noise
    known = np.append(without.hyperparameters, fresh[len(without.hyperparameters) :])
    starts, none = (np.append(known[:rest], fresh[rest:]), fresh), prior.lowest[rest:]
    white = prior._replace(
        mean=np.append(prior.mean[:rest], none), highest=np.append(prior.highest[:rest], none), slow=np.float64(0)
    )
    slow_loss, white_loss = (
        min(descend(start, without.family, data, own, _RANKED)[0] for start in starts) for own in (prior, white)
    )
    return slow_loss < white_loss
