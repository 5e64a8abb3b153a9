"""Learning the few *directions* through which many inputs act: a kernel with a projection, fitted by gradient.

The kernel's squared distance is ‖(x − x′)A‖² + ‖x − x′‖²/ℓ², for a matrix A [inputs, directions]. The second term
leaves room for whatever the directions miss.

A has so many numbers that a fit would bend them to its noise. So they are integrated out, to first order (Laplace's
approximation): the fitted mean's derivatives by them, its *tangents*, join the process's linear features. The noise,
the leave-one-out residuals and the plausible systems then all allow for the doubt about A.

These matrices are small, and each fold has other shapes. So this runs in NumPy, with its derivatives written out.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgError, cholesky
from scipy.linalg.lapack import dpotri
from scipy.spatial.distance import cdist

from dpjax.surrogates.gp import FAMILIES, JITTER, NOISE_TREND_ENDS, Data
from dpjax.surrogates.likelihood import ALIKE, NOISE_TREND_PRIOR

# A fit's `sizes` are the logarithms of ℓ, the amplitude, the slope, the rescaling and the noise, as in
# `Hyperparameters`. The noise's trend along each direction follows.
_NOISE = 4  # its place among them
# Their priors' deviations, and their limits, are those of a plain fit. But ℓ is shared by all inputs, so it is never as
# short, and where the directions explain everything it may be all but infinite.
_PRIOR = np.array([1.5, 4.0, 10.0, 10.0, 30.0])
_LOWEST, _HIGHEST = np.log([0.3, 1e-4, 1e-4, 1e-4, 1e-7]), np.log([1e5, 1e4, 1e3, 1e3, 3])
_STEEPEST_TREND = 0.5
# Of `leading_directions`, which need only be rough: its rounds, its noise's variance, and the least share of the
# leading direction's squared gradient that any other keeps, so that a later round can still find it.
_ROUNDS, _NUGGET, _KEPT = 12, 1e-2, 1e-4
# Of one step, within which its quadratic model is trusted: in a size, and in units of a direction's length.
_FURTHEST, _FURTHEST_TURN = 1.5, 0.7
_STEPS, _SETTLED = 60, 0.05  # of a descent, and the fall of the loss that a further one must promise


class Ridges(NamedTuple):
    """A *fit*: the projection, and the other hyperparameters."""

    directions: np.ndarray  # A
    sizes: np.ndarray
    family: int = 0  # an index into FAMILIES

    def trend(self, data: Data) -> np.ndarray:
        """[inputs], of the noise's logarithm."""
        return self.directions / np.std(data.points @ self.directions, axis=0) @ self.sizes[len(_PRIOR) :]


def _kernel(family: int, squared: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """k, and −2 dk/dr²."""
    near = FAMILIES[family]._profile(squared)
    return near, FAMILIES[family]._decay(squared, near + np.finfo(float).tiny)


def _squared(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.maximum(np.sum(a**2, axis=1)[:, None] + np.sum(b**2, axis=1) - 2 * a @ b.T, 0.0)


def _pull(pulls: np.ndarray, toward: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Σ_j pulls_ij (toward_j − at_i)"""
    return pulls @ toward - pulls.sum(axis=1, keepdims=True) * at


def _inverse(matrix: np.ndarray) -> tuple[np.ndarray, float]:
    """The inverse, and half the logarithm of the determinant."""
    root = cholesky(matrix, lower=True)
    lower = dpotri(root, lower=True)[0]
    return lower + np.tril(lower, -1).T, float(np.log(np.diag(root)).sum())


def leading_directions(data: Data) -> np.ndarray:
    """[inputs, inputs], the likeliest first, each about as long as it matters. They are a start for `descend`.

    A kernel regression takes its metric from its own gradients, again and again (Radhakrishnan et al., 2024).
    """
    points, metric = data.points, np.eye(data.points.shape[1])
    for _ in range(_ROUNDS):
        metric = metric / (2 * np.sqrt(np.mean(np.sum((points @ metric) ** 2, axis=1))))
        scaled = points @ metric
        near, decay = _kernel(0, _squared(scaled, scaled))
        weights = np.linalg.solve(near + np.outer(data.model, data.model) + _NUGGET * np.eye(len(near)), data.values)
        gradients = _pull(decay * weights, scaled, scaled) @ metric.T
        squares, axes = (own[..., ::-1] for own in np.linalg.eigh(gradients.T @ gradients))
        metric = axes * (np.maximum(squares / squares[0], 0.0) + _KEPT) ** 0.25  # a gentler root than theirs
    return metric / np.std(points @ metric[:, 0])


def whitened_products(points: np.ndarray, others: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """[points, others]: their inner products in the directions' space, once the others' spread is alike in all ways."""
    return points @ directions @ np.linalg.pinv(others @ directions)


def are_beyond(products: np.ndarray) -> np.ndarray:
    """From those products: which points lie further out than all others, on their own line from the middle."""
    return np.sum(products**2, axis=1) > products.max(axis=1)


def start_at(directions: np.ndarray) -> Ridges:
    """A smooth and noisy fit, which leaves the other inputs little say. Its sizes are also their priors' means."""
    sizes = [np.log(len(directions)) / 2 + 1.5, 0.0, -3.0, -1.0, -1.5]
    return Ridges(0.4 * directions, np.append(sizes, np.zeros(directions.shape[1])), family=0)


class _Between(NamedTuple):
    """A fit's covariance between some rows and those of its data, term by term. Each matrix is [rows, data's rows]."""

    terms: list[np.ndarray]  # of the amplitude, the slope and the rescaling
    decay: np.ndarray  # −2 times the first one's derivative by the squared distance
    across: np.ndarray  # the part of that distance from ℓ

    @classmethod
    def of(cls, fit: Ridges, rows: Data, data: Data) -> "_Between":
        length, amplitude, slope, rescaling = np.exp(2 * fit.sizes[:_NOISE])
        across = _squared(rows.points, data.points) / length
        along = cdist(rows.points @ fit.directions, data.points @ fit.directions, "sqeuclidean")
        near, decay = _kernel(fit.family, along + across)
        linear = [slope * (1 + rows.points @ data.points.T), rescaling * np.outer(rows.model, data.model)]
        return cls([amplitude * near, *linear], amplitude * decay, across)


def _noise(fit: Ridges, rows: Data, data: Data) -> tuple[np.ndarray, np.ndarray]:
    """The variance of one reading at each of these rows, and that of the row's value."""
    single = np.exp(2 * (fit.sizes[_NOISE] + rows.points.clip(*NOISE_TREND_ENDS) @ fit.trend(data)))
    return single, single / rows.counts + rows.model_variance + JITTER * np.exp(2 * fit.sizes[1:_NOISE]).sum()


def _doubts(directions: np.ndarray) -> np.ndarray:
    """The prior deviation of each number, direction by direction. Any way to point is as likely as the next."""
    return np.repeat(np.sqrt(np.mean(directions**2, axis=0)), len(directions))


class _Known(NamedTuple):
    """A fit's process, with its directions taken as known."""

    fit: Ridges
    data: Data
    between: _Between
    inverse: np.ndarray  # of the covariance
    weights: np.ndarray
    loss: float  # the negative log posterior

    @classmethod
    def of(cls, fit: Ridges, data: Data) -> "_Known":
        between, (single, noise) = _Between.of(fit, data, data), _noise(fit, data, data)
        inverse, volume = _inverse(sum(between.terms) + np.diag(noise))
        weights = inverse @ data.values
        repeats = _degrees(data) @ np.log(single) / 2 + np.sum(data.scatter / single) / 2
        priors = (fit.directions.size + np.sum(_prior_scores(fit) ** 2)) / 2
        return cls(fit, data, between, inverse, weights, data.values @ weights / 2 + volume + repeats + priors)

    def loss_with(self, tangents: np.ndarray) -> float:
        """With the directions integrated out."""
        information = tangents.T @ self.inverse @ tangents + np.eye(tangents.shape[1])
        return self.loss + float(np.log(np.diag(cholesky(information))).sum())


class Conditioned(NamedTuple):
    """A fit's process, with the doubt about its directions."""

    known: _Known
    tangents: np.ndarray  # [rows, numbers of A], each times its doubt
    with_doubt: np.ndarray  # the inverse of the covariance with those
    loss: float

    @classmethod
    def of(cls, known: _Known) -> "Conditioned":
        fit, data, between, inverse, weights, loss = known
        tangents = _tangents(fit, between, weights, data, data)
        solved = inverse @ tangents
        of_numbers, volume = _inverse(tangents.T @ solved + np.eye(tangents.shape[1]))
        return cls(known, tangents, inverse - solved @ of_numbers @ solved.T, loss + volume)

    @property
    def fit(self) -> Ridges:
        return self.known.fit

    @property
    def data(self) -> Data:
        return self.known.data

    def left_out(self) -> tuple[np.ndarray, np.ndarray]:
        """Each row's residual, with its deviation. Without that row, the directions move to first order."""
        precision = np.maximum(np.diag(self.with_doubt), np.finfo(float).tiny)
        return self.with_doubt @ self.data.values / precision, precision**-0.5

    def unseen(self, rows: Data) -> tuple[np.ndarray, np.ndarray]:
        """The same for rows that it has never met."""
        between = _Between.of(self.fit, rows, self.data)
        tangents = _tangents(self.fit, between, self.known.weights, rows, self.data)
        cross = sum(between.terms) + tangents @ self.tangents.T
        prior = np.diag(sum(_Between.of(self.fit, rows, rows).terms)) + np.sum(tangents**2, axis=1)
        variance = np.maximum(prior - np.sum(cross @ self.with_doubt * cross, axis=1), 0.0)
        residuals = rows.values - sum(between.terms) @ self.known.weights
        return residuals, np.sqrt(variance + _noise(self.fit, rows, self.data)[1])


def _tangents(fit: Ridges, between: _Between, weights: np.ndarray, rows: Data, data: Data) -> np.ndarray:
    """[rows, numbers of A]: the mean's gradient along each direction, times each input, times that number's doubt."""
    slopes = _pull(between.decay * weights, data.points @ fit.directions, rows.points @ fit.directions)
    return (slopes[:, :, None] * rows.points[:, None, :]).reshape(len(slopes), -1) * _doubts(fit.directions)


def _degrees(data: Data) -> np.ndarray:
    """Of freedom, among each row's repeats. Those that read alike may be copies."""
    return (data.counts - 1) * (data.scatter >= ALIKE)


def _prior_widths(fit: Ridges) -> np.ndarray:
    return np.append(_PRIOR, np.full(fit.directions.shape[1], NOISE_TREND_PRIOR))


def _prior_scores(fit: Ridges) -> np.ndarray:
    return (fit.sizes - start_at(fit.directions).sizes) / _prior_widths(fit)


def _derivatives(at: Conditioned) -> tuple[np.ndarray, np.ndarray]:
    """The gradient and the average information, as in `likelihood`, with the tangents held fixed.

    They are by A's numbers, in units of their doubts, and then by the sizes. For the covariance K, its inverse P with
    the doubt, and the weights w, the gradient is Σ (P − wwᵀ) ∘ ∂K / 2. It is exact, but that the noise's trend is
    taken as unclipped. The information is MᵀK⁻¹M plus that of the priors, where a column of M is how one number moves
    the fitted values. It is approximate, and only shapes the steps.
    """
    (fit, data, between, inverse, weights, _), points = at.known, at.data.points
    by_covariance, projected = (at.with_doubt - np.outer(weights, weights)) / 2, points @ fit.directions
    by_numbers = 2 * points.T @ _pull(by_covariance * between.decay, projected, projected)
    # To turn a direction changes the values as its tangents say. To lengthen it is like shortening a lengthscale.
    moved = []
    for direction, along, tangents in zip(
        fit.directions.T, projected.T, np.hsplit(at.tangents, projected.shape[1]), strict=True
    ):
        unit = direction / np.linalg.norm(direction)
        by_length = -(between.decay * (along[:, None] - along) ** 2) @ weights / np.sqrt(2 * len(unit))
        moved.append(tangents + np.outer(by_length - tangents @ unit, unit))

    terms, single = [between.decay * between.across, *(2 * term for term in between.terms)], _noise(fit, data, data)[0]
    on_noise = np.column_stack([np.ones(len(points)), projected / np.std(projected, axis=0)])
    of_noise = (2 * single / data.counts)[:, None] * on_noise
    by_noise = np.diag(by_covariance) @ of_noise + (_degrees(data) - data.scatter / single) @ on_noise
    by_sizes = np.append([np.vdot(by_covariance, term) for term in terms], by_noise)

    doubts, widths = _doubts(fit.directions), _prior_widths(fit)
    of_sizes = np.column_stack([*(term @ weights for term in terms), of_noise * weights[:, None]])
    moved_values = np.column_stack([*moved, of_sizes / np.sqrt(2)])
    curvature = moved_values.T @ inverse @ moved_values + np.diag(np.append(np.ones(len(doubts)), widths**-2))
    curvature[-len(by_noise) :, -len(by_noise) :] += 2 * on_noise.T * _degrees(data) @ on_noise
    return np.append(by_numbers.T.ravel() * doubts, by_sizes + _prior_scores(fit) / widths), curvature


def _moved(fit: Ridges, step: np.ndarray) -> Ridges:
    """A direction grows by a factor. Its length trades against the amplitude, along a line in their logarithms."""
    turns, changes = np.split(step, [fit.directions.size])
    turns = (turns * _doubts(fit.directions)).reshape(fit.directions.shape[::-1]).T
    growth = np.sum(turns * fit.directions, axis=0) / np.sum(fit.directions**2, axis=0)
    directions = (fit.directions * (1 - growth) + turns) * np.exp(growth)
    return fit._replace(directions=directions, sizes=np.clip(fit.sizes + changes, *_limits(fit)))


def _step(gradient: np.ndarray, curvature: np.ndarray, damping: float, fit: Ridges) -> np.ndarray:
    """With more damping, where it would otherwise go too far."""
    values, vectors = np.linalg.eigh(curvature)
    while True:
        step = -vectors @ (gradient @ vectors / (np.maximum(values, 0.0) + damping))
        turns, changes = np.split(step, [fit.directions.size])
        if np.abs(changes).max() <= _FURTHEST and np.sum(turns**2) <= len(fit.directions) * _FURTHEST_TURN**2:
            return step
        damping *= 1.5


def _limits(fit: Ridges) -> tuple[np.ndarray, np.ndarray]:
    steepest = np.full(fit.directions.shape[1], _STEEPEST_TREND)
    return np.append(_LOWEST, -steepest), np.append(_HIGHEST, steepest)


def _if_better(fit: Ridges, best: Conditioned) -> Conditioned | None:
    """Judged with the tangents as they were, as the gradient has them."""
    try:
        known = _Known.of(fit, best.data)
        return Conditioned.of(known) if known.loss_with(best.tangents) < best.loss else None
    except LinAlgError:
        return None


def descend(fit: Ridges, data: Data) -> Conditioned:
    """By damped Newton steps, with Levenberg and Marquardt's rule for the damping. The data have no padding.

    Raises:
        LinAlgError: The start's covariance is too ill-conditioned to factorise.
    """
    best, damping, (lowest, highest) = Conditioned.of(_Known.of(fit, data)), 1.0, _limits(fit)
    gradient, curvature = _derivatives(best)
    for _ in range(_STEPS):
        by_sizes = gradient[fit.directions.size :]
        is_free = np.where(by_sizes > 0, best.fit.sizes > lowest, best.fit.sizes < highest)
        free = np.append(np.ones(fit.directions.size, bool), is_free)
        step = _step(gradient * free, curvature * np.outer(free, free), damping, best.fit)
        if -gradient @ step / 2 < _SETTLED:
            break
        better = _if_better(_moved(best.fit, step), best)
        if better:
            best, damping, (gradient, curvature) = better, max(damping / 3, 0.01), _derivatives(better)
        else:
            damping = max(4 * damping, 1.0)
    return best
