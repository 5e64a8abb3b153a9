"""The smooth method behind the common interface. docs/smooth.md explains it."""

import functools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from jax import Array

from dpjax.errors import InputError, StudyError, VerificationError
from dpjax.evidence.failed_runs import failed_share
from dpjax.evidence.system_runs import compare, widening_for
from dpjax.evidence.taming import without_wild
from dpjax.kernels.families import Kernel, Matern52, form_of, is_built_in
from dpjax.methods import notes, scales
from dpjax.methods.interface import Accuracy, Course, LogScales, Method, Settings, Value
from dpjax.methods.scales import Scales
from dpjax.methods.smooth import account, courses, fitting, process, tail
from dpjax.methods.smooth.curves import Curve
from dpjax.methods.smooth.frames import Choice, Sample
from dpjax.methods.smooth.learning import learn
from dpjax.methods.smooth.limit import Limit
from dpjax.methods.smooth.looping import carrier_of
from dpjax.methods.smooth.outlook import SmoothOutlook
from dpjax.methods.smooth.parts import parts_of
from dpjax.methods.smooth.prediction import prediction
from dpjax.methods.smooth.resizing import FACTORS, KEPT, Resizing, targets_of
from dpjax.methods.smooth.survey import survey_field
from dpjax.results.result import Result
from dpjax.support.binomial import upper_limit
from dpjax.support.compilation import namespace
from dpjax.support.phrases import percent_up
from dpjax.support.sentences import Note
from dpjax.system import columns
from dpjax.system.copies import as_labelled
from dpjax.system.graph import OUTPUT
from dpjax.system.study import Study, bench_place

_REACH = np.log(10.0)  # of tuning, to either side of the fitted lengthscales
_ROWS_PER_INPUT = 5  # on every bench, and as many again, from which the method is recommended
_AS_HIGH = 0.985  # of the bound from a fit made here, which a saved fit must reach. Fits differ between processors

Fits = Mapping[str, Mapping[str, np.ndarray]]  # packed, by component and by the name of the fit


class Smooth(Method):
    computation = 5
    fits_its_start = takes_loops = True
    default_kernel = Matern52()
    tolerance = 0.02  # kernel matrices near singular magnify rounding, and can move a row from one term to the next
    captions = {
        "edges": "A radius is the typical MMD between a field row and the best weighting of the component's bench, "
        "under its kernel. The component's plausible errors are in proportion to it.",
        "outputs": "The simulation, and the field's outputs with the components' errors pushed toward failure. "
        "Uncovered rows and the allowance for finite samples come on top of it.",
    }

    def __init__(self, study: Study, settings: Settings, saved: Fits | None = None) -> None:
        super().__init__(study, settings)
        _check_scope(study)
        self.fits: dict[str, dict[str, np.ndarray]] = {name: {} for name in study.components}
        self._saved, parts = saved, parts_of(study)
        self._chosen: dict[tuple[bytes, ...], Choice] = {}
        self.responses = {n: learn(study, n, parts[n], functools.partial(self._fit, n)) for n in study.components}
        if study.loop:
            self.responses |= {name: self.responses[name].quickened() for name in study.measured}
        self.carrier = carrier_of(study, self.responses)
        fitters = {name: functools.partial(self._fit, name) for name in study.components}
        self._simulation = courses.by_models(self.carrier, fitters) if study.loop else None
        self.survey = survey_field(self.carrier)
        if study.system_tests:
            self.comparisons = compare(study, prediction(self.carrier))
        if (widening := widening_for(self.comparisons)) > 1:
            self.carrier = self.carrier.like(widening=widening)
            self.survey = survey_field(self.carrier)
        central = self.survey.central
        self.usual = central.usual.in_proportion()
        self.coverage = account.coverage(self.responses, central)
        if not settings.planning:
            notes.require_coverage(sum(central.outside.values()), self.coverage, self._flaws())
        self.reaching = self.usual.twins
        self.worths = self.survey.worths | {bench_place(name): self.responses[name].worth for name in study.measured}
        worth = self.survey.worth
        self.failed_share = failed_share(study, self.reaching, [n for n, e in self.responses.items() if e.model.is_run])
        if self.failed_share:
            # That share is counted on the benches' rows too, and is as uncertain as they leave it.
            counted_on = min((len(self.responses[name].bench) for name in study.measured), default=worth)
            self.failed_share = upper_limit(self.failed_share, counted_on, settings.confidence)
        self._lost = self.failed_share + central.clipped  # which no further rows can bring back
        self.limit = Limit(worth, central.share, settings.confidence)
        self.scales = {}
        self._axes: dict[str, np.ndarray] = {}  # edge -> its columns among its target's inputs
        factors = {name: self._plan_component(name) for name in self.responses}
        for edge in study.graph.into(OUTPUT):
            natural = np.log(columns.spread(columns.stack(study.benches[edge.source], edge.signals)))
            self.scales[edge.name] = Scales(natural, natural, natural, natural)
        self.scales = {name: self.scales[name] for name in study.edges}
        self.tunable = [name for name in study.edges if name in self._axes]
        self.resizing = self._resizing(factors)
        self.floor = float(self.resizing.bounds[0])

    def _fit(self, component: str, key: str, sample: Sample) -> Curve:
        """A part that is used several times is fitted once."""
        content = tuple(np.asarray(each, float).tobytes() for each in sample)
        if self._saved is not None:
            self._chosen[content] = fitting.unpacked(self._saved[component][key], sample)
        elif content not in self._chosen:
            self._chosen[content] = fitting.choose(sample)
        self.fits[component][key] = fitting.packed(self._chosen[content])
        return Curve.of(sample, self._chosen[content])

    def _resizing(self, factors: Mapping[str, tuple]) -> Resizing:
        central, weights = self.survey.central, self.survey.stakes
        lost = central.uncovered + self._lost
        bounds = [self.limit.of(lost + central.failing + central.straying)]
        for rates, variances in map(self.survey.rates, FACTORS):
            bounds.append(max(self.limit.of(lost + rates, variances), bounds[-1]))
        targets = {
            name: targets_of(each, self.study.inputs_of(name, central.sample.twins), own, factors[name])
            if own.any()
            else []
            for (name, each), own in zip(self.responses.items(), weights.T, strict=True)
        }
        return Resizing(targets, weights.sum(axis=0) / (weights.sum() or 1.0), np.array(bounds[1:]))

    def _plan_component(self, name: str) -> tuple[tuple[Kernel, tuple[int, ...]], ...]:
        """The scales of its edges, and the factors of its kernel: none, unless one is stated."""
        study, response = self.study, self.responses[name]
        inputs, width = study.components[name].inputs, response.bench.shape[1]
        axes = as_labelled(study, columns.unstack(np.arange(width)[None], inputs, study.simulation))
        curves = [each.curve for each in response.tested]
        fitted = np.mean([each.parameters.lengthscales[:width] for each in curves] or [np.zeros(width)], axis=0)
        natural = fitted + np.log(columns.spread(without_wild(response.bench)[0]))
        family = process.FAMILIES[curves[0].choice.family if curves else 0]
        groups: dict[Any, tuple[Kernel, tuple[int, ...]]] = {}
        for edge in study.graph.into(name):
            own = self._axes[edge.name] = np.concatenate([axes[signal][0] for signal in edge.signals])
            kernel = self.kernels[edge.name] = study.kernels.get(edge.name, family)
            initial, form = scales.stated_scale(edge.name, kernel, natural[own]), form_of(kernel, len(own), edge.name)
            if not is_built_in(kernel):
                scales.check_own_kernel(edge.name, form, response.bench[:, own] / np.exp(initial))
            self.scales[edge.name] = Scales(natural[own], initial, natural[own] - _REACH, natural[own] + _REACH)
            key = form if is_built_in(kernel) else edge.name
            groups[key] = form, (*groups.get(key, (form, ()))[1], *own.tolist())
        return () if list(groups) == [family] else tuple(groups.values())

    def _at(self, log_scales: LogScales) -> tuple[Array, Array, dict[str, Array]]:
        stretches, xp = {}, namespace(log_scales)
        for name, response in self.responses.items():
            edges, width = [edge.name for edge in self.study.graph.into(name)], response.bench.shape[1]
            own = xp.concatenate([log_scales[edge] - self.scales[edge].natural for edge in edges])
            own = own[np.argsort(np.concatenate([self._axes[edge] for edge in edges]))]
            stretches[name] = xp.pad(own, (0, process.padded_width(width) - width))
        return self.resizing.at(stretches)

    def evaluate(self, log_scales: LogScales, accuracy: Accuracy, with_slopes: bool, memo: Any = None) -> Value:
        f_max, _, by_stretch = self._at(log_scales)
        edges = [edge for edge in self.study.graph.edges if with_slopes and edge.target != OUTPUT]
        return Value(f_max, {edge.name: by_stretch[edge.target][self._axes[edge.name]] for edge in edges}, False, {})

    def describe(self, log_scales: LogScales, reuse: Result | None = None) -> Result:
        study, central = self.study, self.survey.central
        f_max, factor = map(float, self._at(log_scales)[:2])
        radii = {
            name: account.radius(each, study.inputs_of(name, self.reaching)) for name, each in self.responses.items()
        }
        ends = {edge.name: edge.source if edge.target == OUTPUT else edge.target for edge in study.graph.edges}
        edges = {name: self.edge_result(name, log_scales, bound=radii[ends[name]], origin="envelope") for name in ends}
        uncovered = central.uncovered + self._lost
        parts = dict(zip(self.responses, self.resizing.parts, strict=True))
        widened = np.interp(factor * np.array(account.CAUTIONS), FACTORS, self.resizing.bounds)
        return self.result(
            f_max=f_max,
            gap=0.0,
            edges=edges,
            **account.split(study, central, uncovered, self.limit.of(central.failing + uncovered), f_max, parts),
            checks=account.checks(study, self.responses, self.settings.confidence),
            caution=tuple(zip(account.CAUTIONS, np.maximum(widened, f_max).tolist(), strict=True)),
            worst_case=account.worst_case(study.failure, central.usual),
            assumptions=[*account.assumptions(study, self.responses, self.worths, self.survey.in_tail), *self._of_loop],
            warnings=[*self.findings(), *self._against_the_simulation(f_max)],
            _certificates=self.fits,
        )

    @functools.cached_property
    def _of_loop(self) -> list[str]:
        return list(courses.assumptions(self.carrier))

    @functools.cached_property
    def simulated(self) -> np.ndarray:
        return super().simulated if self._simulation is None else courses.failing(self._simulation)

    def course(self) -> Course | None:
        return courses.course(self.carrier, self._simulation) if self._simulation and self.study.steps else None

    def _against_the_simulation(self, f_max: float) -> Iterator[str]:
        fails = self.simulated
        if 1 - upper_limit(float(np.mean(~fails)), len(fails), self.settings.confidence) > f_max:
            yield Note("gloomy_simulation", rate=np.mean(fails))

    def recheck(self, saved: Result) -> Result:
        """From the saved fits, which are a matter of choice. So the bound must also hold up against a fit made here."""
        fits = saved._certificates
        own = {(name, key): each for name, found in self.fits.items() for key, each in found.items()}
        stated = {place: fits.get(place[0], {}).get(place[1], np.zeros(0)) for place in own}
        if any(each.shape != own[place].shape or not np.all(np.isfinite(each)) for place, each in stated.items()):
            raise VerificationError("the saved fits are not those of this study's components. Compute the bound again.")
        if all(np.array_equal(each, own[place]) for place, each in stated.items()):
            return self.describe(self.saved_scales(saved))
        method = Smooth(self.study, self.settings, fits)
        scales = method.saved_scales(saved)
        found = method.describe(scales)
        # Tuning stretches the fitted lengthscales, so the same stretches are the like of the saved point.
        alike = {name: scales[name] - method.scales[name].natural + each.natural for name, each in self.scales.items()}
        least = min(float(self.evaluate(each, Accuracy.RESULT, False).f_max) for each in (alike, scales))
        if not found.f_max >= _AS_HIGH * least:
            raise VerificationError(
                f"the saved fits give {percent_up(found.f_max)}, and the likeliest give {percent_up(least)}. "
                "Compute the bound again."
            )
        return found

    def findings(self) -> list[str]:
        least = min(self.floor / 10, notes.WORTH_MENTIONING)
        tables = notes.table_warnings(self.study, self.coverage, self.worths, self.failed_share, least=least)
        clips = (clip.note(share) for clip, share in zip(self.carrier.clips, self.survey.central.beyond, strict=True))
        doubts = (note for each in self.responses.values() for note in each.doubts)
        listed = [*self._flaws(), *clips, *doubts, *account.refutations(self.study, self.responses), *tables]
        listed += account.broken_models(self.survey.central)
        listed += courses.findings(self.survey.central, self.study.steps)
        return [*listed, *account.tails(self.carrier, self.survey), *notes.untested_runs(self.study, self.comparisons)]

    def _flaws(self) -> Iterator[str]:
        for name, reach in self.carrier.reaches.items():
            labels = self.study.labels(self.study.components[name].inputs)
            yield from reach.design.flaws(self.usual.arriving[name], labels, name)

    def outlook(self) -> SmoothOutlook:
        untuned = float(np.interp(1 / KEPT, FACTORS, self.resizing.bounds))
        survey, limit = self.survey, self.limit
        if self.settings.planning and tail.can_be_sampled(self.study) and not survey.in_tail:
            survey = survey_field(self.carrier, once_covered=True)
            limit = limit._replace(worth=survey.worth, share=survey.central.share)
        return SmoothOutlook(self.carrier, survey, limit, self._lost, (self.floor, untuned))

    @classmethod
    def recommendation(cls, study: Study) -> str | None:
        shapes = [study.inputs_of(name).shape for name in study.measured]
        if study.radii or any(rows < _ROWS_PER_INPUT * (inputs + 1) for rows, inputs in shapes):
            return None
        least = upper_limit(0.0, study.whole_field_rows, Settings.confidence)
        reach = (
            f", and can go down to {percent_up(tail.LEAST if tail.can_be_sampled(study) else least)} with this field."
        )
        few = study.whole_field_rows <= 2 * min((rows for rows, _ in shapes), default=0)
        reach += " More field rows, or a stated distribution, would let it go far lower." * few
        return (
            "--method smooth is worth trying if you can state that every component responds smoothly, with no step, "
            "spike or cliff between its bench rows or just beyond them. It uses the models and the margin to the "
            f"limit{'.' if study.remarks['field'].complete else reach}"
        )


def _check_scope(study: Study) -> None:
    if study.steps and study.shared_noise:
        raise InputError(
            "shared_noise: no method bounds every dependence between noises over a loop's steps. "
            "Measure those components together, as one."
        )
    for name in study.radii:
        raise StudyError(
            f"radii: the smooth method follows field rows, and the radius of {name!r} does not say where they lie. "
            "Give field samples or a distribution, or use the default method."
        )
    for edge in study.graph.edges:
        if edge.target != OUTPUT and getattr(study.kernels.get(edge.name), "embedding", None):
            raise StudyError(
                f"kernels: the smooth method takes no embedding on the edge {edge.name!r}. "
                "Give it for the signal instead, in the study's 'embeddings'."
            )
