"""Choosing one output's Gaussian process by its likelihood. Tuning never touches this choice."""

import functools
import itertools
from typing import Any, NamedTuple

import jax
import numpy as np

from dpjax.methods.smooth.frames import ANCHORS, Choice, Frame, Sample
from dpjax.methods.smooth.process import FAMILIES, Data, Parameters, deviation_at, loss_and_derivatives, padded_width

_WORTH_A_LOGARITHM = 1.5  # the ratio of a signal's ends, below which its logarithm is nearly a line
_STEPS = 60
_RANKED, _SETTLED = 0.1, 1e-3  # the fall of the loss that a further step must promise
# A choice must be this much likelier, as a logarithm, to replace a plainer or more cautious one.
_EVIDENCE = 3.0
# The noise's trend is kept gentle, or it would explain a step away as noise that sets in there.
_LIMITS = (
    Parameters(np.log(0.03), np.log(1e-4), np.log(1e-4), np.log(1e-4), np.log(1e-7), -0.5),
    Parameters(np.log(300.0), np.log(1e4), np.log(1e3), np.log(1e3), np.log(3.0), 0.5),
)
# A probit has units of its own, and a few events cannot show that it is a straight line.
_OUTCOME_LIMITS = (
    Parameters(np.log(0.1), np.log(0.3), np.log(0.3), np.log(0.3), 0.0, 0.0),
    Parameters(np.log(10.0), np.log(30.0), np.log(30.0), np.log(30.0), 0.0, 0.0),
)
_SMOOTHEST = 1  # among FAMILIES
# The log-lengthscale above the usual one, and the log-noise: for a noisy component, and for a wavy one.
_STARTS = ((0.5, np.log(0.2)), (np.log(0.15), np.log(0.01)))


def _limits(sample: Sample) -> list[np.ndarray]:
    return [
        each.flat(padded_width(sample.inputs.shape[1])) for each in (_OUTCOME_LIMITS if sample.outcome else _LIMITS)
    ]


def packed(choice: Choice) -> np.ndarray:
    return np.hstack(choice).astype(float)


def unpacked(saved: np.ndarray, sample: Sample) -> Choice:
    """Within the limits of a fit, whatever the file holds."""
    family, size = int(saved[3]) % len(FAMILIES), int(saved[4]) % len(ANCHORS)
    return Choice(bool(saved[0]), bool(saved[1]), bool(saved[2]), family, size, np.clip(saved[5:], *_limits(sample)))


def _start(sample: Sample, longer: float = 0.0, noise: float = 0.0) -> np.ndarray:
    usual = np.log(np.sqrt(sample.inputs.shape[1]))
    return Parameters(usual + longer, 0.0, -1.0, -1.0, noise, 0.0).flat(padded_width(sample.inputs.shape[1]))


def _descend(sample: Sample, data: Data, choice: Choice, tolerance: float = _SETTLED) -> tuple[float, Choice]:
    """Damped Newton steps. With no line search and no memory, rounding does not grow into another fit."""
    (low, high), data, prior = _limits(sample), jax.device_put(data), (_start(sample), np.array(1.0 * sample.unaided))
    point, damping = np.clip(choice.parameters, low, high), 1.0
    loss, slope, curvature = map(np.asarray, loss_and_derivatives(point, choice.family, data, *prior))
    for _ in range(_STEPS * bool(np.isfinite(loss))):
        free = np.where(slope > 0, point > low, point < high)
        step = -np.linalg.solve(curvature * np.outer(free, free) + damping * np.eye(len(point)), slope * free)
        if -slope @ step / 2 < tolerance:
            break
        trial = np.clip(point + step / max(np.abs(step).max() / 2, 1.0), low, high)
        found = [np.asarray(each) for each in loss_and_derivatives(trial, choice.family, data, *prior)]
        # A matrix too ill-conditioned to factorise gives NaN, which is no better.
        if found[0] < loss:
            point, damping, (loss, slope, curvature) = trial, max(damping / 3, 0.01), found
        else:
            damping = max(4 * damping, 1.0)
    return float(np.nan_to_num(loss, nan=np.inf)), choice._replace(parameters=point)


class _Candidate(NamedTuple):
    """One frame's loss, in the output's own units so that frames can be compared."""

    frame: Frame

    def descend(self, choice: Choice, tolerance: float = _SETTLED) -> tuple[float, Choice]:
        frame, sample = self.frame, self.frame.sample
        loss, choice = _descend(sample, frame.anchors_alone(0), choice, tolerance)
        return loss + np.sum(np.log(frame.unit / frame.warp.slope(sample.values[sample.point_of < ANCHORS[0]]))), choice


def _worth_a_logarithm(values: np.ndarray) -> bool:
    low, high = values.min(axis=0), values.max(axis=0)
    return bool(np.any((low > 0) & (high > _WORTH_A_LOGARITHM * low)))


def _least(tried: list[tuple[float, Choice]], read: bool) -> Choice:
    """A model that is a function is kept unless it harms. One that was `read` brings doubt, and must help."""

    def cost(pair: tuple[float, Choice]) -> float:
        loss, choice = pair
        departures = choice.log_inputs, choice.log_output, choice.with_model == read, choice.family == _SMOOTHEST
        return loss + _EVIDENCE * sum(departures)

    return min(tried, key=cost)[1]


def _likeliest(sample: Sample) -> Choice:
    """The warps and the kernel, with or without the model, on the first anchors alone."""
    least = functools.partial(_least, read=bool(sample.doubt.any()))
    logarithms = [(False, True)[: 1 + _worth_a_logarithm(each)] for each in (sample.inputs, sample.values)]
    forms: Any = itertools.product(*logarithms, {sample.model is not None, False})
    candidates = {form: _Candidate(Frame(sample, *form)) for form in forms}
    noisy, wavy = (_start(sample, *each) for each in _STARTS)
    tried = [each.descend(Choice._make([*form, 0, 0, noisy]), _RANKED) for form, each in candidates.items()]
    best = least(tried)
    candidate = candidates[best[:3]]
    best = least([candidate.descend(each) for each in (best, best._replace(parameters=wavy))])
    settled = [candidate.descend(best._replace(family=family)) for family in range(len(FAMILIES))]
    if best.with_model:
        # A rippled model can hide that the component itself is very smooth.
        alone = least([each for each in tried if not each[1].with_model])
        settled.append(candidates[alone[:3]].descend(alone._replace(family=_SMOOTHEST)))
    return least(settled)


def choose(sample: Sample) -> Choice:
    """Anchors are added until the other rows differ from them by noise more than by what the process leaves open."""
    choice = Choice(False, False, sample.model is not None, 0, 0, np.clip(_start(sample), *_limits(sample)))
    if (frame := Frame(sample, *choice[:3])).exact:
        return choice
    if not sample.outcome:
        choice = _likeliest(sample)
        frame = Frame(sample, *choice[:3])
        while (size := ANCHORS[choice.size]) < min(len(frame.points), ANCHORS[-1]):
            variance = frame.moments(choice, frame.anchors_alone(choice.size))[1, size:]
            if (
                np.mean(
                    variance / (variance + deviation_at(Parameters.of(choice.parameters), frame.points[size:]) ** 2)
                )
                < 0.5
            ):
                break
            choice = _descend(sample, frame.anchors_alone(choice.size + 1), choice._replace(size=choice.size + 1))[1]
    # Pooling depends on the fit, so the two take turns.
    for _ in range(3 * (sample.outcome or ANCHORS[choice.size] < len(frame.points))):
        choice = _descend(sample, frame.pooled(choice).data, choice)[1]
    return choice
