"""`fit`: every discrete choice about a study, made once and on the host. What it returns is immutable."""

import contextlib
import dataclasses
import functools
import warnings
from collections.abc import Mapping

import jax
import numpy as np

from dpjax.diagnostics.calibration import on_bench, signs_of_fitting
from dpjax.diagnostics.coverage import Domain
from dpjax.diagnostics.features import evenly
from dpjax.diagnostics.field_size import field_size
from dpjax.diagnostics.sensors import coarse_steps, find_clips
from dpjax.errors import InputError, NoBoundError, VerificationError
from dpjax.simulator.simulate import simulate
from dpjax.simulator.types import CENTRAL, System
from dpjax.support.compilation import rehearse
from dpjax.support.tiles import lengthened
from dpjax.surrogates import selection
from dpjax.surrogates.component import Bench, ClipEdge, ComponentPart, MeasuredRows, Surrogate
from dpjax.surrogates.drawing import stated_spreads
from dpjax.surrogates.failure import region_of
from dpjax.surrogates.fitted import ComponentFit, Fitted
from dpjax.surrogates.learning import learn, needed_rows
from dpjax.surrogates.likelihood import loss_and_derivatives
from dpjax.surrogates.loops import feedback_in, with_polynomials
from dpjax.surrogates.model_choice import OnBench, is_run_on_the_field, model_on_bench
from dpjax.surrogates.models import Model, OnHost, function_of
from dpjax.surrogates.regression import Regress, Regression
from dpjax.surrogates.sensors import offset_sizes, sensors_of, to_readings
from dpjax.surrogates.streams import STREAM, Streams, streams_of
from dpjax.surrogates.training import Choice, Measurements
from dpjax.surrogates.units import Units
from dpjax.system import columns
from dpjax.system.copies import with_field_at
from dpjax.system.study import Study, bench_place

Choices = Mapping[str, Mapping[str, np.ndarray]]  # packed, by component and by the name of the fit
_SNAPPED_ROWS = (128, 512)  # sizes of `MeasuredRows`


class Chooser:
    """Makes each regression, from its saved choice if those are given. Equal measurements are fitted once.

    Attributes:
        made: The choices so far.
    """

    def __init__(self, study: Study, saved: Choices | None = None, may_grow: bool = True) -> None:
        self.made: dict[str, dict[str, np.ndarray]] = {name: {} for name in study.components}
        self._saved, self._may_grow = saved, may_grow
        self._known: dict[tuple[bytes, ...], Choice] = {}

    def for_another(self, study: Study) -> "Chooser":
        """For a study that has many of the same measurements."""
        other = Chooser(study, may_grow=self._may_grow)
        other._known = self._known
        return other

    def of(self, component: str) -> Regress:
        return functools.partial(self._regress, component)

    def _regress(self, component: str, key: str, measured: Measurements) -> Regression:
        if self._saved is not None:
            regression = _restored(self._saved.get(component, {}).get(key, np.zeros(0)), measured)
        else:
            content = tuple(np.asarray(values, float).tobytes() for values in jax.tree.leaves(measured))
            if content not in self._known:
                self._known[content] = selection.choose(measured, self._may_grow)
            regression = Regression.of(measured, self._known[content])
        self.made[component][key] = selection.packed(regression.choice)
        return regression


def _restored(saved: np.ndarray, measured: Measurements) -> Regression:
    """A projection's numbers have no limits to be held within, so they are judged by what they give."""
    if choice := selection.unpacked(saved, measured):
        with np.errstate(all="ignore"):
            regression = Regression.of(measured, choice)
        if not choice.directions or np.all(np.isfinite(regression.scores)):
            return regression
    raise VerificationError("the saved fits are not those of this study's components. Compute the bound again.")


def _as_read(study: Study, name: str, streams: Streams, regress: Regress) -> tuple[Surrogate, ComponentFit]:
    """From the bench alone, with its readings as they stand."""
    surrogate, learned = learn(study, name, OnBench(), streams, regress, is_smooth=False)
    clips = list(find_clips(study, name))
    return surrogate, ComponentFit(
        **vars(learned), source="none", streams=streams, clips=clips, steps={}, signs_of_fitting=[]
    )


def _around_model(
    study: Study, name: str, function: Model | None, streams: Streams, regress: Regress
) -> tuple[Surrogate, ComponentFit]:
    rows, needed = columns.row_count(study.benches[name]), needed_rows(study, name)
    if rows < needed:
        raise NoBoundError(
            f"component {name!r} has {rows} bench rows, too few to test that it responds smoothly. "
            f"Measure at least {needed}, or use the default method."
        )
    is_calibrated = study.components[name].calibrated
    model = OnBench() if is_calibrated else model_on_bench(study, name, function, needed, regress)
    clips, steps = list(find_clips(study, name)), coarse_steps(study, name, model.outputs)
    surrogate, learned = learn(study, name, model, streams, regress, clips, steps)
    source = model.source if surrogate.model else "none"
    if source != "function" and is_run_on_the_field(study, name):
        surrogate = dataclasses.replace(surrogate, watched=function)
    exactly = model.outputs if model.source == "function" else on_bench(study, name)
    signs = list(signs_of_fitting(study, name, model.outputs if exactly is None else exactly))
    return surrogate, ComponentFit(
        **vars(learned), source=source, streams=streams, clips=clips, steps=steps, signs_of_fitting=signs
    )


def _bench(study: Study, name: str, surrogate: Surrogate, own: ComponentFit) -> Bench:
    ranges, rows = np.quantile(own.measured, [0, 1], axis=0), None
    mapped = tuple(quantity.column for quantity in surrogate.quantities if quantity.is_mapped)
    if len(mapped) > 1:
        units = [np.sqrt(np.mean(tested.regression.residuals**2)) for tested in own.tested if tested.column in mapped]
        size = _SNAPPED_ROWS[len(own.measured) > _SNAPPED_ROWS[0]]
        rows = MeasuredRows(mapped, lengthened(evenly(own.measured[:, mapped], size), size), np.array(units))
    clips = tuple(
        ClipEdge(clip.column, np.float64(clip.edge), clip.side / np.ptp(ranges[:, clip.column]))
        for clip in own.clips
        if clip.hides
    )
    return Bench(Domain.unjudged(study.inputs_of(name)), ranges, rows, clips)


def part_of(study: Study, name: str, surrogate: Surrogate, first_noise: int, own: ComponentFit | None) -> ComponentPart:
    """An exact component has no fit of its `own`."""
    inputs, outputs = study.components[name].inputs, study.outputs_of(name)
    noises = surrogate.width + len(surrogate.outcomes) if own else int(study.is_keyed(name))
    noises += surrogate.units.normals if surrogate.units else 0
    has_sensors = bool(sensors_of(study))
    return ComponentPart(
        inputs=tuple((signal, study.simulation[signal].shape[1]) for signal in inputs),
        outputs=tuple((signal, study.simulation[signal].shape[1]) for signal in outputs),
        noises=range(first_noise, first_noise + noises),
        surrogate=surrogate,
        bench=_bench(study, name, surrogate, own) if own else None,
        fallback=columns.stack(study.benches[name], outputs)[0],
        to_readings=to_readings(study, name) if has_sensors else None,
        from_readings=offset_sizes(study, [bench_place(name)], outputs) if has_sensors else None,
    )


def _pays_to_compile(study: Study) -> bool:
    """A whole program is compiled for each study anew. On a CPU, that pays only over the steps of a loop in JAX.

    Run eagerly, all studies share the compiled pieces. A model on the host then gets only the runs that are still
    going, and its errors reach the user as they are.
    """
    is_jax_loop = bool(study.steps) and any(map(study.is_in_jax, study.components))
    return is_jax_loop or jax.default_backend() != "cpu" or jax.local_device_count() > 1


def _functions(study: Study, names: list[str]) -> dict[str, Model | None]:
    functions = {name: function_of(study, name, trace=_pays_to_compile(study)) for name in names}
    for name, function in functions.items():
        if function is None and study.components[name].exact:
            raise InputError(
                f"component {name!r} is exact and its model takes a key, but JAX cannot trace that model. Write all "
                "of it in JAX, or drop 'exact' and give runs of the part as its data."
            )
    return functions


def is_one_program(study: Study, parts: list[ComponentPart]) -> bool:
    models = [model for part in parts for model in (part.surrogate.model, part.surrogate.watched)]
    return _pays_to_compile(study) and not any(isinstance(model, OnHost) for model in models)


def _up_to_last_bench(fitted: Fitted) -> System:
    """For the inputs of that bench no model need run there, nor any after it."""
    *earlier, last = list(fitted.parts.values())[: list(fitted.parts).index(fitted.study.measured[-1]) + 1]
    width = last.surrogate.width
    idle = Surrogate(width, None, constant_errors=dict.fromkeys(range(width), 0.0))
    return System((*earlier, dataclasses.replace(last, surrogate=idle)), None)


def _with_domains(fitted: Fitted, is_smooth: bool) -> Fitted:
    """Each judged on what reaches its bench in the central system."""
    if not fitted.components:
        return fitted
    study, domains, reaching = fitted.study, {}, {}
    simulated = simulate(fitted.system if study.loop else _up_to_last_bench(fitted), fitted.judged_runs(), CENTRAL)
    reports = dict(zip(study.components, simulated.central.reports, strict=False))
    # Observable values pile up on those that an earlier bench happens to have, and would seem to dwell there. So do
    # clipped readings, which count as failing already. A loop in time shows only observable ones.
    real = {name: values[0] for name, values in simulated.signals.items()}
    is_clipped = np.any([flags for report in reports.values() for flags in report.clipped], axis=0)
    for name in study.measured:
        observable = np.transpose(reports[name].inputs)
        reaching[name] = observable if study.steps else study.inputs_of(name, real)
        unclipped = reaching[name][~is_clipped] if is_clipped.any() and not is_clipped.all() else reaching[name]
        domains[name] = fitted.domain_with(name, study.inputs_of(name), observable, None if is_smooth else unclipped)
    return fitted.with_domains(domains)._replace(reaching=reaching)


def _get_ready(study: Study, streams: Mapping[str, Streams]) -> None:
    """Start compiling all pieces of a fit side by side. Most components share them, so the first stands for all."""
    if loss_and_derivatives.has_code or not study.measured:
        return
    name = study.measured[0]
    with contextlib.suppress(Exception), warnings.catch_warnings(action="ignore"):  # it gets zeros for all results
        rehearse(lambda: _as_read(study, name, streams[name], Chooser(study, may_grow=False).of(name)))


def fit(
    study: Study, *, is_smooth: bool = True, chooser: Chooser | None = None, streams: Mapping[str, int] | None = None
) -> Fitted:
    """The systems that a study's benches leave plausible. It needs 64-bit numbers.

    Args:
        is_smooth: Each measured component is taken to be its model plus a smooth error. If not, its bench alone is
            taken as it reads, however few rows it has, and the fit only says where the field goes.
        streams: By component, the stream of its random numbers, where that is not the usual one.
    """
    chooser, numbers = (
        chooser or Chooser(study, may_grow=is_smooth),
        dict.fromkeys(study.components, STREAM) | dict(streams or {}),
    )
    of_benches = {name: own._replace(stream=numbers[name]) for name, own in streams_of(study).items()}
    _get_ready(study, of_benches)
    functions = _functions(study, [name for name, own in study.components.items() if own.exact or is_smooth])
    parts: list[ComponentPart] = []
    fits: dict[str, ComponentFit] = {}
    for name, component in study.components.items():
        if component.exact:
            width = len(study.labels(study.outputs_of(name)))
            own_streams = Streams(study, (name,), np.zeros(0, int), tuple(range(width)), numbers[name])
            units = Units.of([], stated_spreads(study, name), np.inf, own_streams)
            surrogate = Surrogate(width, functions[name], units=units, is_exact=True)
        elif is_smooth:
            surrogate, fits[name] = _around_model(study, name, functions[name], of_benches[name], chooser.of(name))
        else:
            surrogate, fits[name] = _as_read(study, name, of_benches[name], chooser.of(name))
        parts.append(part_of(study, name, surrogate, parts[-1].noises.stop if parts else 0, fits.get(name)))

    steps: dict[str, tuple[float, float]] = {}
    for name, own in fits.items():
        labels, first_row = study.labels(study.outputs_of(name)), parts[list(study.components).index(name)].fallback
        steps |= {labels[column]: (first_row[column], step) for column, step in own.steps.items()}
    system = System(
        tuple(parts), region_of(study, steps), feedback_in(study, parts, fits), is_one_program(study, parts)
    )
    fitted = Fitted(study, system, fits, None, chooser.made, steps)
    if study.loop:
        fitted = fitted.with_parts(functools.partial(with_polynomials, fitted))
    return _with_domains(fitted._replace(field_size=field_size(study, fitted.margins)), is_smooth)


def at_other_values(fitted: Fitted, values: Mapping[str, float]) -> Fitted:
    """The same plausible systems, with other parameters. Their benches' domains are judged anew."""
    return _with_domains(fitted._replace(study=with_field_at(fitted.study, values)), is_smooth=True)


def by_models(fitted: Fitted, chooser: Chooser) -> Fitted:
    """The system as the simulation has it: each model is taken for the part itself."""
    study, streams = fitted.study, streams_of(fitted.study)

    def as_exact(name: str, part: ComponentPart) -> ComponentPart:
        model, width = part.surrogate.model, part.surrogate.width
        if part.bench is None:
            return dataclasses.replace(part, to_readings=None, from_readings=None)
        if fitted.components[name].source != "function":
            function = function_of(study, name, trace=_pays_to_compile(study))
            model = model_on_bench(study, name, function, 1, chooser.of(name)).drawn(range(width), streams[name])
        without_noise = range(part.noises.stop, part.noises.stop)
        exact = Surrogate(width, model, is_exact=True)
        return ComponentPart(part.inputs, part.outputs, without_noise, exact, None, part.fallback)

    plain = fitted.with_parts(as_exact)
    system = dataclasses.replace(plain.system, as_one_program=is_one_program(study, list(plain.parts.values())))
    return plain._replace(system=system, components={})
