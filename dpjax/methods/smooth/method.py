"""The smooth method behind the common interface. docs/smooth.md explains it."""

from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dpjax.errors import InputError, VerificationError
from dpjax.evidence.dependence import field_worth
from dpjax.evidence.failed_runs import failed_share
from dpjax.evidence.features import evenly
from dpjax.evidence.taming import without_wild
from dpjax.kernels.families import Kernel, Matern52, form_of, is_built_in
from dpjax.methods import notes, scales
from dpjax.methods.interface import Accuracy, LogScales, Method, Settings, Value
from dpjax.methods.scales import Scales
from dpjax.methods.smooth import account, process
from dpjax.methods.smooth.limit import Limit
from dpjax.methods.smooth.outlook import SmoothOutlook
from dpjax.methods.smooth.resizing import KEPT, Contest, blocked, counted, outputs_of
from dpjax.methods.smooth.response import Choices, Response
from dpjax.methods.smooth.survey import survey_field
from dpjax.results.result import Result
from dpjax.support.binomial import upper_limit
from dpjax.support.phrases import percent_up
from dpjax.support.sentences import Note
from dpjax.system import columns
from dpjax.system.copies import as_labelled
from dpjax.system.graph import OUTPUT
from dpjax.system.study import Study, bench_place

_REACH = np.log(10.0)  # of tuning, to either side of the fitted lengthscales
_SEARCHED_ROWS = process.BLOCK  # contested rows on which a step of tuning is judged
_ROWS_PER_INPUT = 5  # on every bench, and as many again, from which the method is recommended
_AS_HIGH = 0.985  # of the bound from a fit made here, which a saved fit must reach. Fits differ between processors


class Smooth(Method):
    computation = 2
    fits_its_start = True
    default_kernel = Matern52()
    tolerance = 0.02  # kernel matrices near singular magnify rounding, and can move a row from one term to the next
    captions = {
        "edges": "A radius is the typical MMD between a field row and the best weighting of the component's bench, "
        "under its kernel. The envelope of the component is in proportion to it.",
        "outputs": "The simulation, and the end of each field row's interval that lies nearer to failure. Uncovered "
        "rows and the allowance for finite samples come on top of it.",
    }

    def __init__(self, study: Study, settings: Settings, saved: Mapping[str, Choices] | None = None) -> None:
        super().__init__(study, settings)
        _check_scope(study)
        self.responses = {
            name: Response(study, name, None if saved is None else saved[name]) for name in study.components
        }
        self.survey = survey = survey_field(study, self.responses, settings.confidence, settings.seed)
        self.coverage = account.coverage(self.responses, survey)
        notes.require_coverage(survey.uncovered / survey.rows, self.coverage)
        self.reaching = {name: each.centre for name, each in survey.first.signals.items()}
        self.worths = field_worth(study) | {bench_place(name): each.worth for name, each in self.responses.items()}
        worth = self.worths["field"].rows if "field" in self.worths else study.whole_field_rows
        self.failed_share = failed_share(study, self.reaching)
        if self.failed_share:
            # That share is counted on the benches' rows too, and is as uncertain as they leave it.
            counted_on = min(len(each.bench) for each in self.responses.values())
            self.failed_share = upper_limit(self.failed_share, counted_on, settings.confidence)
        certain = survey.failing + survey.uncovered + self.failed_share * survey.rows
        self.limit = Limit(survey.rows, certain, len(survey.margins), worth, settings.confidence)
        self.scales = {}
        self._axes: dict[str, np.ndarray] = {}  # edge -> its columns among its target's inputs
        factors = {name: self._plan_component(name) for name in self.responses}
        for edge in study.graph.into(OUTPUT):
            natural = np.log(columns.spread(columns.stack(study.benches[edge.source], edge.signals)))
            self.scales[edge.name] = Scales(natural, natural, natural, natural)
        self.scales = {name: self.scales[name] for name in study.edges}
        self.tunable = [name for name in study.edges if name in self._axes]
        every = np.arange(len(survey.margins))
        self._whole = self._contest(every, factors)
        self._sample = (
            self._whole if len(every) <= _SEARCHED_ROWS else self._contest(evenly(every, _SEARCHED_ROWS), factors)
        )
        # Where no kernel can change a band, the envelopes stay as fitted.
        self.floor = self._least(self._whole)

    def at(self, factor: Any) -> float:
        """F_max with the contested rows' half-widths multiplied by the factor, or by one for each."""
        return self.limit.exact(float(np.sum(counted(self.survey.margins, factor))))

    def _least(self, contest: Contest) -> float:
        tunable = [bool(each) for each in contest.outputs.values()]
        return self.at(np.sqrt(1 - (1 - KEPT**2) * self.survey.shares[:, tunable].sum(axis=1).clip(0, 1)))

    def _plan_component(self, name: str) -> tuple[tuple[Kernel, tuple[int, ...]], ...]:
        """The scales of its edges, and the factors of its kernel: none, unless one is stated."""
        study, response = self.study, self.responses[name]
        inputs, width = study.components[name].inputs, response.bench.shape[1]
        axes = as_labelled(study, columns.unstack(np.arange(width)[None], inputs, study.simulation))
        fitted = np.mean([each.parameters.lengthscales[:width] for each in response.envelopes], axis=0)
        natural = fitted + np.log(columns.spread(without_wild(response.bench)[0]))
        family = process.FAMILIES[response.envelopes[0].choice.family]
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

    def _contest(self, rows: np.ndarray, factors: Mapping[str, tuple]) -> Contest:
        survey, outputs = self.survey, {}
        for name, response in self.responses.items():
            visit = survey.visits[name]
            visit = visit._replace(inputs=visit.inputs[rows], model=visit.model[rows])
            outputs[name] = outputs_of(response, visit, factors[name], self.settings.confidence) if len(rows) else []
        real = blocked(np.ones(len(rows), bool)).ravel()
        margins = np.where(real, blocked(survey.margins[rows]).ravel(), 1e9)
        shares = blocked(survey.shares[rows].astype(float)).reshape(len(real), -1)
        return Contest(jax.device_put(margins), jax.device_put(shares), outputs)

    def _count(self, contest: Contest, log_scales: LogScales, with_slopes: bool) -> tuple[Array, Array, dict]:
        stretches = {}
        for name, response in self.responses.items():
            stretch = jnp.zeros(process.padded_width(response.bench.shape[1]))
            for edge in self.study.graph.into(name):
                stretch = stretch.at[self._axes[edge.name]].set(log_scales[edge.name] - self.scales[edge.name].natural)
            stretches[name] = stretch
        return contest.tally(stretches, with_slopes)

    def evaluate(self, log_scales: LogScales, accuracy: Accuracy, with_slopes: bool, memo: Any = None) -> Value:
        """A step of a search looks at a sample of the contested rows. Its value then only estimates the bound."""
        sampled = accuracy is Accuracy.SEARCH and self._sample is not self._whole
        count, _, by_stretch = self._count(self._sample if sampled else self._whole, log_scales, with_slopes)
        weight = len(self.survey.margins) / _SEARCHED_ROWS if sampled else 1.0
        f_max, slope = self.limit.traced(weight * count)
        slopes = {
            edge.name: weight * slope * by_stretch[edge.target][self._axes[edge.name]]
            for edge in self.study.graph.edges
            if with_slopes and edge.target != OUTPUT
        }
        return Value(f_max, slopes, False, {})

    def describe(self, log_scales: LogScales, reuse: Result | None = None) -> Result:
        study, survey = self.study, self.survey
        count, padded, _ = self._count(self._whole, log_scales, with_slopes=False)
        f_max, factors = float(self.limit.traced(count)[0]), np.asarray(padded)[: len(survey.margins)]
        radii = {name: account.radius(each, survey.first.visits[name]) for name, each in self.responses.items()}
        ends = {edge.name: edge.source if edge.target == OUTPUT else edge.target for edge in study.graph.edges}
        edges = {name: self.edge_result(name, log_scales, bound=radii[ends[name]], origin="envelope") for name in ends}
        return self.result(
            f_max=f_max,
            gap=0.0,
            edges=edges,
            **account.split(
                self.responses, survey, np.asarray(counted(survey.margins, factors)), self.failed_share, f_max
            ),
            checks=account.checks(self.responses, self.settings.confidence),
            caution=tuple((each, max(self.at(each * factors), f_max)) for each in account.CAUTIONS),
            worst_case=account.worst_case(study.failure, survey),
            assumptions=list(account.assumptions(study, self.responses, self.worths, self.settings.confidence)),
            warnings=[*self.findings(), *self._against_the_simulation(f_max)],
            _certificates={name: each.choices for name, each in self.responses.items()},
        )

    def _against_the_simulation(self, f_max: float) -> Iterator[str]:
        fails = self.study.failure.fails(self.study.simulation)
        if 1 - upper_limit(float(np.mean(~fails)), len(fails), self.settings.confidence) > f_max:
            yield Note("gloomy_simulation", rate=np.mean(fails))

    def recheck(self, saved: Result) -> Result:
        """From the saved fits, which are a matter of choice. So the bound must also hold up against a fit made here."""
        fits = saved._certificates
        own = {(name, key): each for name, response in self.responses.items() for key, each in response.choices.items()}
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
        return [*account.refutations(self.responses), *tables]

    def outlook(self) -> SmoothOutlook:
        return SmoothOutlook(self.study, self.responses, self.survey, self.limit)

    @classmethod
    def recommendation(cls, study: Study) -> str | None:
        shapes = [study.inputs_of(name).shape for name in study.components]
        if study.radii or any(rows < _ROWS_PER_INPUT * (inputs + 1) for rows, inputs in shapes):
            return None
        least = percent_up(upper_limit(0.0, study.whole_field_rows, Settings.confidence))
        few = study.whole_field_rows <= 2 * min(rows for rows, _ in shapes)
        advice = " More field rows, or a stated distribution, would let it go far lower." * few
        return (
            "--method smooth is worth trying if you can state that every component responds smoothly, with no step, "
            "spike or cliff between its bench rows or just beyond them. It uses the models and the margin to the "
            f"limit, and can go down to {least} with this field.{advice}"
        )


def _check_scope(study: Study) -> None:
    for name in study.radii:
        raise InputError(
            f"radii: the smooth method follows field rows, and the radius of {name!r} does not say where they lie. "
            "Give field samples or a distribution, or use the default method."
        )
    for edge in study.graph.edges:
        if edge.target != OUTPUT and getattr(study.kernels.get(edge.name), "embedding", None):
            raise InputError(
                f"kernels: the smooth method takes no embedding on the edge {edge.name!r}. "
                "Give it for the signal instead, in the study's 'embeddings'."
            )
