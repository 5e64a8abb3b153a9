"""Minimising F_max over the kernels."""

import contextlib
import dataclasses
import functools
import itertools
import sys
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from tqdm import tqdm

from dpjax.errors import DpjaxError, NoBoundError, whole_number
from dpjax.methods.interface import Accuracy, Method, Settings, working_on
from dpjax.methods.registry import prepare
from dpjax.results.records import Step
from dpjax.results.result import Result
from dpjax.support.atomic import PathLike, check_target
from dpjax.support.phrases import percent_up
from dpjax.support.progress import shown, working
from dpjax.support.randomness import seeded
from dpjax.support.sentences import Note
from dpjax.system.study import Study
from dpjax.tuning.checkpoint import SIGNATURE, Checkpoint, path_of
from dpjax.tuning.parallel import run_jobs
from dpjax.tuning.search import Search, Strategy
from dpjax.tuning.strategies import BLIND, strategy_for

if TYPE_CHECKING:
    import optax

_AS_ESTIMATED = 1.01  # a certified bound lies at most so far above a sound estimate


class _Options(NamedTuple):
    settings: Settings
    optimizer: Any
    jumps: bool
    steps: int
    checkpoint: PathLike | None

    @property
    def name(self) -> str:
        return self.optimizer if isinstance(self.optimizer, str) else "optax"

    def strategy(self, start: int) -> Strategy:
        return strategy_for(self.optimizer, self.jumps, survey=start == 0)


class _Run(NamedTuple):
    steps: list[Step]
    stopped: str
    tuned: list[dict[str, np.ndarray]]  # each step's entries of `LogScales`


def _search(method: Method, options: _Options, start: int, progress: bool) -> _Run:
    checkpoint = Checkpoint(options.checkpoint, method, options.name, start) if options.checkpoint else None
    restored = checkpoint.load() if checkpoint else None

    with tqdm(total=options.steps, desc="tuning", unit="step", leave=False, disable=not progress) as bar:

        def after(search: Search) -> None:
            if checkpoint:
                checkpoint.save(search.evaluations)
            bar.set_postfix_str(f"F_max about {percent_up(min(search.best.value, 1))}", refresh=False)
            bar.update(len(search.evaluations) - bar.n)

        search = Search(method, options.steps, after, restored)
        space, rng = search.space, seeded(options.settings.seed, start)
        point = space.initial
        if start:  # within the range where kernels still have a gradient
            point = rng.uniform(np.maximum(space.lowest, -4), np.maximum(space.lowest, 0.5))
            point[space.is_own_number] = rng.standard_normal(np.count_nonzero(space.is_own_number))
        stopped = search.run(options.strategy(start), point, rng)
    steps, tuned = [], [space.tuned(each.point) for each in search.evaluations]
    for each, own in zip(search.evaluations, tuned, strict=True):
        lengthscales = {name: tuple(np.exp(own[name]).tolist()) for name in method.tunable}
        steps.append(Step(each.value if each.value <= 1 else None, each.seconds, lengthscales, start))
    return _Run(steps, stopped, tuned)


def _search_elsewhere(study: Study, options: _Options, start: int) -> _Run:
    study.check_models()
    with working_on(study):
        return _search(prepare(study, options.settings).for_tuning(), options, start, progress=False)


def _search_from_many(
    study: Study, options: _Options, starts: int, workers: int | None, scheduler: str | None, progress: bool
) -> _Run:
    jobs = {start: functools.partial(_search_elsewhere, study, options, start) for start in range(starts)}
    runs: dict[int, _Run] = {}
    try:
        for start, run in tqdm(
            run_jobs(jobs, workers, scheduler), "tuning", starts, False, unit="start", disable=not progress
        ):
            if isinstance(run, DpjaxError):
                raise run
            runs[start] = run
            if run.stopped == "interrupted":
                break
    except KeyboardInterrupt:
        runs[starts] = _Run([], "interrupted", [])
    reasons = {run.stopped for run in runs.values()}
    stopped = next(reason for reason in ("interrupted", "budget", "converged") if reason in reasons)
    in_order = [run for _, run in sorted(runs.items())]
    return _Run([step for run in in_order for step in run.steps], stopped, [at for run in in_order for at in run.tuned])


def _conclude(method: Method, run: _Run, thinned: bool) -> tuple[Result, float]:
    """The better of the start and the best point, certified in full, and F_max at the start."""

    def scales_of(step: Step) -> dict[str, np.ndarray]:
        return method.initial | run.tuned[run.steps.index(step)]

    def is_new(step: Step) -> bool:
        return not all(np.allclose(scales_of(step)[name], each, 0, 1e-12) for name, each in method.initial.items())

    feasible = sorted((step for step in run.steps if step.f_max is not None), key=lambda step: step.f_max or 0)
    waiting, stride, found = list(itertools.takewhile(is_new, feasible)), 1, list[Result]()
    # An estimate leaves other radii, and so do thinned tables. So a point may turn out infeasible, or so nearly that
    # its certificate stays loose. So may its neighbours in rank: the retreat takes growing strides, and then bisects.
    while waiting:
        step = waiting[rank := min(stride - 1, len(waiting) // 2)]
        with contextlib.suppress(NoBoundError):
            found.append(method.describe(scales_of(step)))
        least = min((0.0 if thinned else each.f_max for each in found), default=np.inf) / _AS_ESTIMATED
        waiting, stride = (waiting[:rank], stride) if least <= (step.f_max or 0) else (waiting[rank + 1 :], 2 * stride)
        waiting = [each for each in waiting if (each.f_max or 0) < least]
    if found:
        # The start is only there for comparison, so on large tables a rough bound will do.
        with working("solving the start, for comparison"):
            initial = float(
                method.evaluate(method.initial, Accuracy.ROUGH if thinned else Accuracy.RESULT, False).f_max
            )
        if (result := min(found, key=lambda each: each.f_max)).f_max <= initial:
            return result, initial
    result = method.describe(method.initial)
    return result, result.f_max


def tune(
    study: Study,
    *,
    method: str = "safeguarded",
    backend: str = "jax",
    confidence: float = 0.95,
    seed: int = 0,
    optimizer: "str | optax.GradientTransformation" = "gradient",
    jumps: bool = True,
    steps: int = 100,
    starts: int = 1,
    workers: int | None = None,
    scheduler: str | None = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
    derivative: str = "envelope",
) -> Result:
    """Minimise F_max over the lengthscales and the kernels' own numbers, and certify the best point.

    Ctrl-C ends the search and returns the best bound so far. The first four options are those of `bound`.

    Args:
        optimizer: "gradient", "bayes", "random", "adam", "rprop", "rmsprop", "sgd", or any optax optimiser.
            "jumps" takes the jumps below, and nothing else.
        jumps: Also try lengthscales that are very short or very long, to which no gradient leads.
        steps: The most evaluations of F_max per start.
        starts: Searches to run. The first begins at the stated or data-scaled kernels, the others at random.
        workers: Local processes for several starts. `None` uses every core.
        scheduler: The address of a Dask scheduler, to run the starts there.
        checkpoint: A file that is rewritten after each step. If it exists, the search resumes from it.
        progress: Show a progress bar. `None` does so on a terminal.
        derivative: Of each program's value. "envelope" reads it off the solution. "implicit" has diffcp
            differentiate the solution, and needs the cvxpylayers back end. The smooth method has no programs.
    """
    settings = Settings(method, backend, confidence, seed, derivative)
    options = _Options(settings, optimizer, jumps, whole_number(steps, "steps", 1), checkpoint)
    options.strategy(0)  # checks them before any work
    for start in range(whole_number(starts, "starts", 1, 10_000)):
        if checkpoint is not None:
            check_target(path_of(checkpoint, start), getattr(study, "files", ()), SIGNATURE)
    progress = sys.stderr.isatty() if progress is None else progress
    with working_on(study), shown(progress):
        prepared = prepare(study, options.settings).for_tuning()
        searched, warnings = prepared.for_search()
        for start in range(starts):
            if checkpoint and Checkpoint(checkpoint, searched, options.name, start).migrate():
                warnings.append(Note("trusted_checkpoint", start=start))
        if starts == 1 and scheduler is None:
            searched.get_ready(Accuracy.SEARCH, with_gradient=jumps or optimizer not in BLIND)
            prepared.get_ready(Accuracy.RESULT)
            run = _search(searched, options, 0, progress)
        else:
            run = _search_from_many(searched.study, options, starts, workers, scheduler, progress)
        result, initial = _conclude(prepared, run, searched is not prepared)
    if run.stopped == "interrupted":
        warnings.append(Note("interrupted"))
    name = options.name if jumps else f"{options.name} without jumps"
    record: dict[str, Any] = {"optimizer": name, "stopped": run.stopped, "history": tuple(run.steps)}
    return dataclasses.replace(result, initial_f_max=initial, warnings=[*result.warnings, *warnings], **record)
