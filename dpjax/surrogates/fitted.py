"""What `fit` returns: the system for `simulate`, and beside it what was learnt of each component."""

import dataclasses
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from dpjax.diagnostics.chance import Chance
from dpjax.diagnostics.coverage import JUDGED_RUNS, Domain, chance_for
from dpjax.diagnostics.dependence import SampleSize
from dpjax.diagnostics.doubt import LoneRows
from dpjax.diagnostics.sensors import Clip
from dpjax.simulator.simulate import simulate
from dpjax.simulator.types import CENTRAL, Draws, Runs, System
from dpjax.support.arrays import Array, columns_of, traced
from dpjax.support.tiles import COHORT, cohorts_in
from dpjax.surrogates.component import ComponentPart
from dpjax.surrogates.failure import Steps, limits_of_one, region_of
from dpjax.surrogates.learning import Learned
from dpjax.surrogates.models import OffTable
from dpjax.surrogates.regression import Regression
from dpjax.surrogates.sensors import sensors_of
from dpjax.surrogates.streams import STREAM, Streams
from dpjax.surrogates.warps import Located
from dpjax.system import columns
from dpjax.system.columns import Table, named_generator
from dpjax.system.copies import on_rows, restated
from dpjax.system.failure import AnyFailure, Region
from dpjax.system.simulating import with_start
from dpjax.system.study import Study, bench_place
from dpjax.system.use import Use, typical_rows

_MOST_RUNS, _MOST_CELLS = 125_000, 20_000_000  # at a time, over all systems. They bound the memory


@dataclasses.dataclass(frozen=True, eq=False)
class ComponentFit(Learned):
    """What was learnt of a measured component, and what from."""

    source: str  # of its model: "function", "table", or "none" where there is none, or it is calibrated or of no help
    streams: Streams
    clips: Sequence[Clip]
    steps: Mapping[int, float]  # of its coarse sensors, by column
    signs_of_fitting: Sequence[str]

    @property
    def lone_rows(self) -> LoneRows:
        """Of the bench, in any output."""
        found: dict[int, list[np.ndarray]] = {}
        for own in self.tested:
            for row, ends in own.regression.lone_rows.items():
                found.setdefault(int(own.rows[row]), []).extend(ends)
        return dict(sorted(found.items()))


class Fitted(NamedTuple):
    study: Study
    system: System
    components: dict[str, ComponentFit]  # the measured ones
    field_size: SampleSize | None  # unless the field is complete, or wholly stated
    choices: dict[str, dict[str, np.ndarray]]  # packed, by component and by the name of the fit
    steps: Steps
    reaching: Mapping[str, np.ndarray] = {}  # by measured component, its real inputs [runs, width] in `judged_runs`

    @property
    def parts(self) -> dict[str, ComponentPart]:
        return dict(zip(self.study.components, self.system.parts, strict=True))  # type: ignore[arg-type]

    def with_parts(self, change: Callable[[str, ComponentPart], ComponentPart]) -> "Fitted":
        parts = tuple(change(name, part) for name, part in self.parts.items())
        return self._replace(system=dataclasses.replace(self.system, parts=parts))

    def without_tails(self, names: Collection[str]) -> "Fitted":
        """These components' noise never goes beyond what their benches have shown."""

        def changed(name: str, part: ComponentPart) -> ComponentPart:
            quantities = tuple(own.without_tails() if name in names else own for own in part.surrogate.quantities)
            return dataclasses.replace(part, surrogate=dataclasses.replace(part.surrogate, quantities=quantities))

        return self.with_parts(changed)

    def for_requirement(self, part: AnyFailure) -> "Fitted":
        """With one of the study's `requirements` as its failure."""
        assert isinstance(self.study.failure, Region)
        region = region_of(self.study, self.steps, limits_of_one(self.study.failure, part))
        return self._replace(
            study=restated(self.study, failure=part), system=dataclasses.replace(self.system, failure=region)
        )

    def on_rows(self, use: Use) -> "Fitted":
        """With only these rows of the field."""
        size, rows = self.field_size, len(self.study.use.rows) if self.study.use else self.study.whole_field_rows
        if size is not None:
            size = size._replace(rows=max(size.rows * len(use.rows) / rows, 1.0))
        return self._replace(study=on_rows(self.study, use), field_size=size)

    def domain(self, name: str) -> Domain:
        bench = self.parts[name].bench
        assert bench is not None
        return bench.domain

    def with_domains(self, domains: Mapping[str, Domain]) -> "Fitted":
        def changed(name: str, part: ComponentPart) -> ComponentPart:
            if part.bench is None or name not in domains:
                return part
            return dataclasses.replace(part, bench=dataclasses.replace(part.bench, domain=domains[name]))

        return self.with_parts(changed)

    def domain_with(
        self, name: str, bench: np.ndarray, reaching: np.ndarray, unsmoothed: np.ndarray | None = None
    ) -> Domain:
        """That of a measured component, if it had these rows. They begin with its own. See `Domain.of`."""
        return Domain.of(bench, reaching, self.chance(name), unsmoothed, self.components[name].lone_rows)

    def chance(self, name: str) -> Chance:
        """Of a measured component's bench."""
        study = self.study
        rows = columns.row_count(study.whole_field or study.simulation)
        independent = np.inf if study.remarks["field"].complete else self.field_size.rows if self.field_size else rows
        all_inputs = sum(study.inputs_of(other).shape[1] for other in study.measured)
        return chance_for(len(self.components[name].measured), independent, all_inputs)

    @property
    def clips(self) -> list[Clip]:
        """Those that hide whether the system fails, in the order of the simulator's reports."""
        return [clip for component in self.components.values() for clip in component.clips if clip.hides]

    @property
    def noises(self) -> int:
        """The columns of `Runs.noise`."""
        return max(part.noises.stop for part in self.parts.values())

    def noisy(self, name: str) -> list[int]:
        """The columns of `Runs.noise` that move a component's outputs by more than a trace."""
        part = self.parts[name]
        if part.bench is None:
            return list(part.noises)
        own = [quantity.column for quantity in part.surrogate.quantities if quantity.has_noise]
        own += [column for outcome in part.surrogate.outcomes for column in outcome.deciding]
        if units := part.surrogate.units:
            own += [len(part.noises) - units.normals + column for column in units.mattering]
        return [part.noises[column] for column in sorted(own)]

    @property
    def lasting_noises(self) -> list[int]:
        """The columns of `Runs.noise` that may stay as they are over many runs of one real system."""
        lasting: list[int] = []
        for name, part in self.parts.items():
            lasting += part.noises_of_units
            lasting += [part.noises[column] for column in self.components[name].lasting.memories] if part.bench else []
        return lasting

    @property
    def uncertain(self) -> list[str]:
        """The components that differ between the plausible systems."""
        surrogates = {name: part.surrogate for name, part in self.parts.items()}
        return [
            name
            for name, own in surrogates.items()
            if own.outcomes or own.quantities or isinstance(own.model, OffTable) or (own.units and not own.is_exact)
        ]

    @property
    def sizes(self) -> dict[str, SampleSize]:
        """By the place of each table that has one."""
        of_benches = {bench_place(name): own.size for name, own in self.components.items()}
        return {"field": self.field_size} | of_benches if self.field_size else of_benches

    @property
    def has_noise(self) -> bool:
        return any(map(self.noisy, self.parts))

    def runs(self, field: Table, noise: np.ndarray | None = None) -> Runs:
        """With no offsets, and this noise [runs, noises] or none. The simulation gives inputs that the field lacks."""
        study, count = self.study, columns.row_count(field)
        lacking = {name: study.simulation[name] for name in study.graph.field if name not in field}
        if lacking:
            field = field | columns.take(lacking, np.arange(count) % columns.row_count(lacking))
        noise = np.zeros((count, self.noises)) if noise is None else noise
        inputs = with_start({name: field[name] for name in study.graph.field}, study.loop, study.in_time)
        return Runs(inputs, noise[None], np.zeros((count, len(sensors_of(study)))))

    def random_runs(self, field: Table, purpose: str) -> Runs:
        """A run's noise depends on its place in the table alone."""
        return self.runs(
            field, named_generator(STREAM, purpose).standard_normal((columns.row_count(field), self.noises))
        )

    def typical_runs(self, count: int, purpose: str) -> Runs:
        """Up to so many, of equal weight. Where there is noise, a short field is repeated."""
        study = self.study
        field = typical_rows(
            study.whole_field or {study.graph.field[0]: study.simulation[study.graph.field[0]]}, study.use, count
        )
        rows = columns.row_count(field)
        return self.random_runs(
            columns.take(field, np.arange(rows).repeat(count // rows if self.has_noise else 1)), purpose
        )

    def judged_runs(self) -> Runs:
        """Those on which the benches' domains are judged."""
        return self.typical_runs(JUDGED_RUNS, "domains")

    def most_runs(self, systems: int) -> int:
        """To simulate at a time, in so many systems."""
        cells = self.noises + sum(width for part in self.parts.values() for _, width in part.inputs)
        return max(min(_MOST_CELLS // cells, _MOST_RUNS) // systems, 1)

    def blocks(self, runs: int, systems: int) -> list[slice]:
        """Of whole cohorts, where those are not too many."""
        size = -(-runs // -(-runs // self.most_runs(systems))) if runs else 1
        size = cohorts_in(size) * COHORT if size > COHORT // 2 else size
        return [slice(start, start + size) for start in range(0, runs, size)]

    def margins(self, field: Table) -> np.ndarray:
        """To failure, in the central system."""
        runs = self.random_runs(field, "margins")
        blocks = self.blocks(runs.size, 1)
        return np.concatenate([simulate(self.system, runs.take(block), CENTRAL).to_failure[0] for block in blocks])

    def margins_in(self, runs: Runs, draws: Draws) -> Array:
        """[systems, runs, 2], but for the central system."""
        if not runs.size:
            return np.zeros((len(draws.systems) - 1, 0, 2))
        if traced(self.system):
            return simulate(self.system, runs, draws).margins[1:]
        blocks = self.blocks(runs.size, len(draws.systems))
        return np.concatenate([simulate(self.system, runs.take(block), draws).margins[1:] for block in blocks], axis=1)

    def alone(self, name: str, inputs: np.ndarray, noise: np.ndarray | None = None) -> Table:
        """One component's observable outputs in the central system, at these inputs [rows, dimensions]."""
        study = self.study
        signals = columns.unstack(inputs, study.components[name].inputs, study.simulation)
        noise = np.zeros((len(inputs), self.noises)) if noise is None else noise
        runs = Runs(signals, noise[None], np.zeros((len(inputs), len(sensors_of(study)))))
        observable = simulate(System((self.parts[name],), None), runs, CENTRAL).central.observable
        return {signal: np.asarray(observable[signal]) for signal in study.outputs_of(name)}

    def regressions(self, name: str) -> list[Regression]:
        """Those of a component that a measurement can narrow."""
        return [own.regression for own in self.components[name].tested if not own.regression.training.model_matches]

    def regressions_at(self, name: str, inputs: np.ndarray) -> list[tuple[Regression, Located]]:
        """Each with these inputs [rows, dimensions] as it takes them."""
        part = self.parts[name]
        regressors = part.surrogate.regressors_at(columns_of(inputs[None]), len(part.noises))
        return [
            (own, own.locate(*given.as_rows())) for own, given in zip(self.regressions(name), regressors, strict=True)
        ]
