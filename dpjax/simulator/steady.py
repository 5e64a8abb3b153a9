"""A steady state: the stable root of pass(state) = state to which the passes lead from their start.

A small step is no convergence, since a slow loop takes small steps far from its root. So a run has settled only when
its linearised loop is stable, and no number of passes would move it. Plain passes do while they close in quickly. Near
the root, and in a slow loop, a run leaps (see `leaps`) within a trust region.

The Jacobian is taken by finite differences, which serve every kind of model. The derivative of the root is implicit.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from dpjax.simulator.graph import Pass, first_state, first_uncovered, known_inputs, run_graph
from dpjax.simulator.leaps import leap
from dpjax.simulator.types import Central, Draws, Feedback, Runs, Signal, Simulated, System
from dpjax.support.arrays import Array, namespace, traced, where_rows, without_gradient

ITERATIONS = 60  # within which a run must settle. Plain passes that shrink as below gain nine digits in so many
_QUICK = 0.7  # the share of its last residual below which a pass counts as closing in
# In units of the state's scale:
SETTLED = 1e-5  # the distance to the root
_NEAR = 0.05  # the residual below which the loop is linearised
_PROBE = 1e-3  # the step of a finite difference. It is far above the rounding of float32 and of a usual solver
_RELATIVE_PROBE = 1e-9  # of a state that lies very far out, which adds to that step
_FIRST_RADIUS = 0.25  # of the trust region


class _Point(NamedTuple):
    """A state [systems, runs, state] in units of its scale, with the loop linearised there."""

    state: Array
    residual: Array
    jacobian: Array  # 0 where it was not taken, which makes a leap a plain pass


class _Search(NamedTuple):
    """Arrays have the leading axes [systems, runs], but for the first and the last two."""

    iteration: Array | int
    trial: Array  # the state to try next
    expected: Array  # its residual, by the linearised loop
    is_leap: Array  # it is more than one pass from the accepted point
    accepted: _Point
    radius: Array
    inverse: Array  # see `Leap`
    settled: Array
    abandoned: Array  # it has diverged, or a model has failed
    outputs: dict[str, Signal]  # by fed-back input, from the last pass
    left_at: tuple[Array, ...]


def _size(vectors: Array) -> Array:
    return abs(vectors).max(axis=-1)


def _like(signal: Signal, shaped: Signal) -> Signal:
    """With an entry for every system."""
    xp, shape = namespace(signal), shaped.values.shape
    in_tail = np.False_ if signal.in_tail is None else signal.in_tail
    return Signal(xp.broadcast_to(signal.values, shape), signal.observable, xp.broadcast_to(in_tail, shape[:2]))


class _Loop(NamedTuple):
    system: System
    feedback: Feedback
    runs: Runs
    draws: Draws

    def scaled(self, signals: dict[str, Signal]) -> Array:
        values = [signals[name].values for name, _ in self.feedback.pairs]
        return namespace(values).concatenate(values, axis=-1) / self.feedback.scale

    def run(self, state: Array, last: dict[str, Signal], active: Array) -> tuple[Pass, dict[str, Signal]]:
        """One pass from this state, and the outputs that it feeds back. The `last` ones say what a bench would show."""
        values, inputs, end = state * self.feedback.scale, known_inputs(self.runs), 0
        for name, _ in self.feedback.pairs:
            start, end = end, end + last[name].values.shape[-1]
            own = values[..., start:end]
            inputs[name] = Signal(own, own[0] + (last[name].observable - last[name].values[0]), last[name].in_tail)
        now = run_graph(self.system, inputs, self.runs, self.draws, active)
        return now, {name: _like(now.signals[output], last[name]) for name, output in self.feedback.pairs}

    def jacobian(self, search: _Search, after: Array, probed: Array) -> Array:
        """At the trial state, which one pass takes to `after`."""
        xp, width = namespace(after), after.shape[-1]
        if xp is np and not probed.any():
            return np.zeros((*after.shape, width))
        # The side changes each time, so that a jump beside a root cannot keep it from settling.
        step = (_PROBE + _RELATIVE_PROBE * _size(search.trial)[..., None]) * (1 - 2 * (search.iteration % 2))

        def column(direction: Array) -> Array:
            outputs = self.run(search.trial + step * direction, search.outputs, _with_central(probed))[1]
            return (self.scaled(outputs) - after) / step

        directions = np.eye(width)
        columns = np.stack([column(axis) for axis in directions]) if xp is np else jax.lax.map(column, directions)
        return xp.where(probed[..., None, None], xp.moveaxis(columns, 0, -1), 0.0)


def _with_central(active: Array) -> Array:
    """The central system sets the size of the others' errors, so it runs wherever they do."""
    return namespace(active).concatenate([active.any(axis=0, keepdims=True), active[1:]])


def _iterate(loop: _Loop, search: _Search) -> _Search:
    xp, before = namespace(search.trial), search.accepted
    finished = search.settled | search.abandoned
    # No system has settled before the central one has.
    searching = ~search.abandoned & ~(finished & finished[:1])
    now, outputs = loop.run(search.trial, search.outputs, _with_central(searching))
    after = loop.scaled(outputs)
    residual = after - search.trial

    # A leap is taken back unless the loop was nearly linear on the way. A plain pass always stands.
    failed = now.broken | (_size(after * loop.feedback.scale) > loop.feedback.furthest)
    allowed = xp.maximum(_size(before.residual), _size(search.expected)) / 2
    rejected = search.is_leap & (failed | (_size(residual - search.expected) > allowed))
    taken = searching & ~rejected & ~failed
    moved = _size(search.trial - before.state)
    radius = xp.where(rejected, moved / 4, xp.maximum(search.radius, 2 * moved))

    closing_in = ~search.is_leap & (_size(residual) < _QUICK * _size(before.residual))
    probed = taken & (~closing_in | (_size(residual) < _NEAR))
    accepted = where_rows(taken, _Point(search.trial, residual, loop.jacobian(search, after, probed)), before)
    ahead = leap(None, None, (accepted.jacobian, accepted.residual, xp.where(probed | rejected, radius, 0.0)))
    return _Search(
        iteration=search.iteration + 1,
        trial=xp.where((taken | (searching & rejected))[..., None], accepted.state + ahead.move, search.trial),
        expected=ahead.expected,
        is_leap=~ahead.is_one_pass,
        accepted=accepted,
        radius=radius,
        inverse=xp.where(probed[..., None, None], ahead.inverse, search.inverse),
        settled=xp.where(searching, probed & (ahead.distance < SETTLED), search.settled),
        abandoned=search.abandoned | (searching & failed & ~rejected),
        outputs={name: _kept(outputs[name], search.outputs[name], taken) for name in outputs},
        left_at=first_uncovered(search.left_at, now.reports, search.iteration),
    )


def _kept(new: Signal, old: Signal, taken: Array) -> Signal:
    values, in_tail = where_rows(taken, (new.values, new.in_tail), (old.values, old.in_tail))
    return Signal(values, where_rows(taken[0], new.observable, old.observable), in_tail)


def _search(loop: _Loop) -> _Search:
    start = first_state(loop.feedback, loop.runs, len(loop.draws.systems))
    state = loop.scaled(start)
    no_runs, no_matrix = np.zeros(state.shape[:2], bool), np.zeros((*state.shape, state.shape[-1]))
    search = _Search(
        iteration=0,
        trial=state,
        expected=np.zeros(state.shape),
        is_leap=no_runs,
        accepted=_Point(state, np.full(state.shape, np.inf), no_matrix),
        radius=np.full(no_runs.shape, _FIRST_RADIUS),
        inverse=no_matrix,
        settled=no_runs,
        abandoned=no_runs,
        outputs={name: _like(signal, signal) for name, signal in start.items()},
        left_at=(np.zeros(loop.runs.size, int),) * len(loop.system.parts),
    )

    def is_open(search: _Search) -> Array:
        return (search.iteration < ITERATIONS) & ~(search.settled | search.abandoned).all()

    if traced(loop):
        return jax.lax.while_loop(is_open, lambda search: _iterate(loop, search), search)
    while is_open(search):
        search = _iterate(loop, search)
    return search


@jax.custom_jvp
def _derivative_of(values: Array) -> Array:
    """Zeros, with the derivative of these values. Where none is asked for, they are not computed."""
    return jnp.zeros_like(values)


_derivative_of.defjvps(lambda tangent, *_: tangent)


def at_steady_state(system: System, feedback: Feedback, runs: Runs, draws: Draws) -> Simulated:
    loop = _Loop(system, feedback, runs, draws)
    search = _search(without_gradient(loop))
    root, all_runs = search.trial, np.ones((1, 1), bool)
    if traced(loop):
        # By the implicit function theorem, the root moves by (I − J)⁻¹ times what one pass from it does.
        moved = _derivative_of(loop.scaled(loop.run(root, search.outputs, all_runs)[1]))
        root = root + jnp.sum(search.inverse * moved[..., None, :], axis=-1)
    now = loop.run(root, search.outputs, all_runs)[0]
    observable = {name: signal.observable for name, signal in now.signals.items()}
    values = {name: signal.values for name, signal in now.signals.items()}
    unsettled = ~search.settled & ~now.broken
    return Simulated(
        values, now.to_failure, now.to_distrust, unsettled, Central(observable, now.reports, search.left_at)
    )
