"""A whole study, checked and held as float64 tables."""

import copy
import dataclasses
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from dpjax import limits as sizes
from dpjax.errors import InputError, concrete, finite_number, quoted, suggestion, whole_number
from dpjax.support.phrases import LEVEL
from dpjax.system import categories, checks, columns, identity, repeatability, statements
from dpjax.system.columns import Table, named_generator
from dpjax.system.component import Component, KeptModel, run_model, takes_key
from dpjax.system.distributions import is_distribution
from dpjax.system.failure import AnyFailure, Failure, Region, limits_of
from dpjax.system.field import DRAWS, Copula, checked_correlations, draw_field
from dpjax.system.graph import INPUT, OUTPUT, Graph, build_graph
from dpjax.system.logs import Pairing, check_one_interval, following_of, paired
from dpjax.system.loop import Loop, at_step
from dpjax.system.parameters import Parameter, at_values, checked_parameters, with_columns
from dpjax.system.rows import Remarks, as_rows, read_rows
from dpjax.system.use import LEAST_SHARES, Use

if TYPE_CHECKING:
    from dpjax.kernels.families import Kernel
    from dpjax.system.simulating import Broken
    from dpjax.system.tracing import TracedModel

# A method that weights bench rows gains nothing from a field of over twice as many, and pays for their square.
_LEAST_DRAWS = 1_000
SYSTEM_TESTS = "table of system tests"  # its place


def _ends(name: str, ends: Any) -> tuple[float, float]:
    listed = np.ravel(np.array(concrete(ends, f"limits: {name!r}"), object))
    if len(listed) != 2 or not all(isinstance(end, numbers.Real) for end in listed) or not listed[0] <= listed[1]:
        raise InputError(f"limits: {name!r} is {ends!r}. Give [lowest, highest], with inf for an open end.")
    low, high = (float(end) if end in (-np.inf, np.inf) else finite_number(end, f"limits: {name!r}") for end in listed)
    return low, high


def bench_place(component: str) -> str:
    return f"bench of {component}"


def _data_of(component: str) -> str:
    return f"the data of component {component!r}"


def field_signals(graph: Graph, radii: Mapping[str, float]) -> list[str]:
    """The system inputs that need field samples: conditions, and those on an edge with no stated radius."""
    if graph.loop:
        return list(graph.field)
    edges = [edge for edge in graph.out_of(INPUT) if edge.name not in radii]
    return list(dict.fromkeys([*(signal for edge in edges for signal in edge.signals), *graph.conditions]))


def system_test_signals(
    graph: Graph, failing: Sequence[str], categorical: Sequence[str]
) -> tuple[list[str], list[str]]:
    """Those that a table of system tests must have, and the others that are compared if it has them."""
    needed = [*graph.field, *(signal for edge in graph.into(OUTPUT) for signal in edge.signals if signal in failing)]
    carried = dict.fromkeys(signal for edge in graph.edges for signal in edge.signals if edge.source != INPUT)
    return needed, [signal for signal in carried if signal not in (*needed, *categorical) and not graph.steps]


class _AsRead(NamedTuple):
    field: Table
    simulation: Table | None
    benches: Mapping[str, Table]
    seed: int


class Study:
    """Everything that is known about a system.

    A table is a dict of arrays, a pandas or Polars frame, or a structured array. A column of shape
    [rows, d] is a vector signal. `Rows` adds a statement about a table's rows.

    Args:
        components: The parts of the system, in any order.
        failure: A `Failure`, `Region` or `Polygon`.
        simulation: One row per simulated run and one column per signal. The outputs of components
            that have a `model` are computed, and need no column. If all have one, it may be left
            out, and the models run on field rows. The smooth method needs neither it nor models.
        field: Real-world samples of the system inputs. Or their distribution: a dict of SciPy
            distributions, or a function `sampler(rng, rows)` that returns a table.
        kernels: Edge name -> kernel. Edges left out get a data-scaled RBF.
        radii: Input edge name -> a stated MMD between field and simulation, under that edge's kernel.
        embeddings: Signal name -> a function from [rows, d] to [rows, features], for time series.
        seed: For stochastic models, and for drawing a stated field.
        draws: The rows that are drawn of a stated field.
        categorical: Signals whose values are levels, such as a gear or a mode, as text or as numbers.
        limits: Signal name -> the lowest and highest value at which a rig can run. `plan` keeps within them.
        shared_noise: Lists of components whose noise may depend on each other in any way.
        system_tests: A table of runs of the whole real system: its inputs, the failure's signals, and any others.
        correlations: Triples of two stated signals and their rank correlation, which a Gaussian copula joins.
        loop: A `Loop`, if outputs come back as inputs. The simulation then has one row per pass.
        parameters: Name -> a `Parameter`, for each system input that is chosen and not sampled.

    Attributes:
        benches, simulation, field: The checked tables, after embedding. Each column is [rows, d].
            The simulation stands in for the bench of an exact component. The rows of `field` have equal weight.
        edges: Edge name -> its signals.
        parameters: As they were given.

    Its other members serve dpjax itself, and are not part of the public API.
    """

    def __init__(
        self,
        components: Sequence[Component],
        failure: AnyFailure,
        *,
        simulation: Any = None,
        field: Any = None,
        kernels: "Mapping[str, Kernel] | None" = None,
        radii: Mapping[str, float] | None = None,
        embeddings: Mapping[str, Callable[[np.ndarray], Any]] | None = None,
        seed: int = 0,
        draws: int = DRAWS,
        categorical: Sequence[str] = (),
        limits: Mapping[str, Sequence[float]] | None = None,
        shared_noise: Sequence[Sequence[str]] = (),
        system_tests: Any = None,
        correlations: Sequence[tuple[str, str, float]] = (),
        loop: Loop | None = None,
        parameters: Mapping[str, Parameter] | None = None,
    ) -> None:
        if not isinstance(components, list | tuple) or not all(isinstance(c, Component) for c in components):
            raise InputError("'components' is not a list of dpjax.Component. Give one for each part of the system.")
        if not isinstance(failure, AnyFailure):
            raise InputError("'failure' is not a failure region. Give a dpjax.Failure, Region or Polygon.")
        if not isinstance(loop, Loop | None):
            raise InputError("'loop' is not a dpjax.Loop. Give one, with its feedback and start.")
        self.failure, self.kernels = failure, checks.checked_kernels(kernels or {})
        self.graph = build_graph(components, failure.signals, loop)
        self.loop, self.steps = self.graph.loop, self.graph.steps
        given = {name: next(c for c in components if c.name == name) for name in self.graph.order}
        # Frames need not survive pickling, and are not needed again.
        self.components = {name: dataclasses.replace(each, data=None, model=None) for name, each in given.items()}
        self.shared_noise = statements.noise_groups(shared_noise, self.graph)
        self.correlations = checked_correlations(correlations)
        self._models = {name: KeptModel(each.model, f"the model of component {name!r}") for name, each in given.items()}
        self.embeddings = dict(embeddings or {})
        self.edges = {edge.name: edge.signals for edge in self.graph.edges}
        self.radii = {name: finite_number(value, f"radii: {name!r}") for name, value in (radii or {}).items()}
        self.levels: dict[str, tuple[str, ...]] = dict.fromkeys(
            [categorical] if isinstance(categorical, str) else categorical, ()
        )
        self.limits = {name: _ends(name, ends) for name, ends in (limits or {}).items()}
        inputs = dict.fromkeys([*self.graph.inputs, *self.graph.field])
        self._signals = [*inputs, *(s for c in self.components.values() for s in c.outputs)]
        self.parameters = checked_parameters(parameters, self.graph)
        checks.check_settings(self)

        self.remarks: dict[str, Remarks] = {}  # by "simulation", "field" or `bench_place`
        self.pairings: dict[str, Pairing | None] = {}  # by component, where its bench is a time log
        self.labelled: Study | None = None  # see `copies.unlabelled`
        self.files: tuple[str, ...] = ()
        self.heading: dict[str, Any] = {}  # arguments of `write_report`, from its file
        self.sources: dict[str, str] = {}  # by the place of a table, the file that it was read from
        self.reading_notes: list[str] = []
        self.objections: list[str] = []  # to its files. No bound is computed while any stands
        seed, draws = whole_number(seed, "seed", 0), whole_number(draws, "draws", 1, sizes.FIELD_ROWS)
        field = self._read_field(field, draws, seed)
        benches = {name: self._read_bench(name, each.data) for name, each in given.items()}
        tables = _AsRead(field, self._read_simulation(simulation), benches, seed)
        self.has_simulation = tables.simulation is not None  # as a table of its own, and not made from the field
        self._as_read = tables if self.parameters else None  # for `with_parameters`
        self._draw(*tables)
        self.benches = {name: self._checked_bench(name, table) for name, table in benches.items()}
        self.system_tests = {} if system_tests is None else self._read_system_tests(system_tests)
        self._finish([self.simulation, self.whole_field, *self.benches.values(), self.system_tests])

    def _draw(self, field: Table, simulation: Table | None, benches: Mapping[str, Table], seed: int) -> None:
        """The field and the simulation, which alone can be random, or depend on the parameters."""
        field = with_columns(field, self.parameters)
        simulation = None if simulation is None else with_columns(simulation, self.parameters)
        plain = set(field) - {*self.levels, *self.series}
        self.in_time = [name for name in field if name in plain and field[name].shape[1] == self.steps]  # one per step
        self.use = Use.of(field, self.remarks["field"])
        self.levels = categories.with_levels_of([field], self.levels)
        modelled = [each for name, each in self.components.items() if self._models[name].function]
        self._computed = [signal for each in modelled for signal in each.outputs]
        self._computed += [*self.stated_inputs, *(self.loop.feedback if self.loop else ())] * (simulation is None)
        self.simulation = self._simulate(field, simulation, benches, seed)
        self.whole_field = self.embedded(field, "field")
        # A signal that only starts a loop stands here too, since this table gives every signal's width.
        for name in (name for name in self.graph.field if name not in self.simulation):
            runs = np.arange(columns.row_count(self.simulation)) % columns.row_count(field)
            self.simulation[name] = at_step(self.whole_field, self.in_time, 0)[name][runs]
            self._computed.append(name)

    def generator(self, seed: int, component: str, purpose: str = "") -> np.random.Generator:
        """A random stream for this component alone, so that a change in another does not move it."""
        return named_generator(seed, purpose + self.graph.key(component))

    def with_data(self, component: str, data: Any) -> "Study":
        """A copy with new bench measurements for one component. See `reuse` in `dpjax.bound`."""
        if component not in self.components:
            raise InputError(f"there is no component {component!r}. {suggestion(component, self.components)}")
        changed = copy.copy(self)
        changed.remarks, changed.pairings = dict(self.remarks), dict(self.pairings)
        changed.benches = self.benches | {
            component: changed._checked_bench(component, changed._read_bench(component, data))
        }
        changed._finish([changed.benches[component]])
        return changed

    def with_parameters(self, values: Mapping[str, float]) -> "Study":
        """A copy with some parameters at other values. The models run again there."""
        changed = copy.copy(self)
        changed.parameters = at_values(self.parameters, values)
        if self._as_read is None or changed.parameters == self.parameters:
            return changed
        changed.remarks = dict(self.remarks)
        changed._draw(*self._as_read)
        exact = {name: changed._checked_bench(name, {}) for name in self.components if name not in self.measured}
        changed.benches = self.benches | exact
        changed._finish([changed.simulation, changed.whole_field])
        return changed

    def _finish(self, read: Sequence[Table]) -> None:
        """Once these tables have been read."""
        self.levels = categories.with_levels_of(read, self.levels)
        self.simulation, self.whole_field, self.system_tests = (
            categories.encoded(t, self.levels) for t in (self.simulation, self.whole_field, self.system_tests)
        )
        self.benches = {name: categories.encoded(table, self.levels) for name, table in self.benches.items()}
        self.field = self.whole_field
        rows = max([_LEAST_DRAWS, *(2 * columns.row_count(self.benches[name]) for name in self.measured)])
        if self.use is not None:
            # Whole copies of its rows, so that equal shares stay equal.
            own, rows = len(self.use.rows), max(rows, LEAST_SHARES)
            drawn = self.stated_inputs and (self.field_is_stated or self.remarks["field"].complete)
            rows = rows if drawn else min(own * -(-rows // own), sizes.TABLE_ROWS)
            self.field = columns.take(self.field, self.use.sample(rows))
        elif self.field_is_stated:
            self.field = {name: values[:rows] for name, values in self.field.items()}
        check_one_interval(self.pairings)
        checks.check_widths(self)
        statements.check_accuracies(self)
        statements.check_units(self)
        self._own_notes = list(checks.doubts(self))

    @property
    def notes(self) -> list[str]:
        """Warnings about the tables themselves, which hold under any method."""
        return [*self._own_notes, *self._model_notes, *self.reading_notes]

    @property
    def measured(self) -> list[str]:
        """The components that are known by their benches, which are all but the exact ones."""
        return [name for name, each in self.components.items() if not each.exact]

    @property
    def output_limits(self) -> list[Failure]:
        """All but the conditions."""
        return [limit for limit in limits_of(self.failure) if limit.signal not in self.graph.conditions]

    @property
    def requirements(self) -> list[Failure | Region]:
        """The parts of a failure that has several, but for those that are mere conditions."""
        parts = self.failure.limits if isinstance(self.failure, Region) and len(self.failure.limits) > 1 else ()
        return [part for part in parts if not set(part.signals) <= set(self.graph.conditions)]

    @property
    def series(self) -> list[str]:
        """The signals that are held as the features of an embedding."""
        return [name for name, each in self.embeddings.items() if each is not np.asarray]

    @property
    def sampled_inputs(self) -> list[str]:
        """The field's columns, but for the parameters."""
        return [name for name in self.whole_field if name not in self.parameters]

    @property
    def field_is_stated(self) -> bool:
        return bool(self.stated_inputs) and len(self.stated_inputs) == len(self.sampled_inputs)

    @property
    def copula(self) -> Copula | None:
        """Where the whole field is a function of normal scores."""
        return self._copula.function  # type: ignore[return-value]

    def labels(self, signals: Sequence[str]) -> list[str]:
        """One name per column of these signals."""
        levels = {name: [f"{name}{LEVEL}{level}" for level in self.levels.get(name, ())] for name in signals}
        return [label for name in signals for label in levels[name] or columns.labels(self.simulation, [name])]

    def with_kernels(self, kernels: "Mapping[str, Kernel]") -> "Study":
        """A copy whose stated kernels are these alone."""
        changed = copy.copy(self)
        changed.kernels = checks.checked_kernels(kernels)
        checks.check_settings(changed)
        return changed

    def _with_model(self, component: str) -> Component:
        return dataclasses.replace(self.components[component], model=self._models[component].function)

    def has_model(self, component: str) -> bool:
        """As a function, or as columns of the simulation."""
        return self.has_simulation or self._models[component].function is not None

    @property
    def is_simulated(self) -> bool:
        """If not, bench rows stand in for the missing models, and `simulation` gives only widths and scales."""
        return all(map(self.has_model, self.components))

    def is_keyed(self, component: str) -> bool:
        """Whether its model is stochastic by a JAX key."""
        return self._models[component].is_random and takes_key(self._with_model(component))

    def _is_on_plain_signals(self, component: str) -> bool:
        part = self.components[component]
        return not set(self.series) & {*part.inputs, *part.outputs}

    def callable_model(self, component: str) -> Callable[..., Any] | None:
        """Its model, if that is a plain function of the signals as the study holds them."""
        model = self._models[component]
        return model.function if self._is_on_plain_signals(component) and not model.is_random else None

    def is_in_jax(self, component: str) -> bool:
        return self._models[component].in_jax

    def is_in_single_precision(self, component: str) -> bool:
        return self._models[component].in_jax and not self._models[component].in_x64

    def traced_model(self, component: str) -> "TracedModel | None":
        """Its model as a pytree, if JAX can trace it and it then gives the same on the bench."""
        from dpjax.system.tracing import traced_model

        if not (self.callable_model(component) or self.is_keyed(component) and self._is_on_plain_signals(component)):
            return None
        bench, outputs = self.benches[component], self.outputs_of(component)
        return traced_model(self._with_model(component), self._models[component], bench, outputs, self.levels)

    def model_outputs(self, component: str, inputs: Table) -> Table:
        """What its callable model gives for these signals. It is NaN where it fails."""
        import jax

        part = self._with_model(component)
        with jax.enable_x64(self._models[component].in_x64):
            outputs = run_model(part, categories.decoded(inputs, self.levels), None, self.levels)
        repeatability.require_no_noise(part)
        return categories.encoded({name: outputs[name] for name in self.outputs_of(component)}, self.levels)

    def modelled(self, component: str, inputs: np.ndarray) -> np.ndarray:
        """The same, from [rows, inputs] to [rows, outputs]."""
        signals = columns.unstack(inputs, self.components[component].inputs, self.simulation)
        return columns.stack(self.model_outputs(component, signals), self.outputs_of(component))

    def check_models(self) -> None:
        """Stop unless its models still give the simulation. Another process may import other code under their names."""
        import jax

        simulated = categories.decoded(self.simulation, self.levels)
        for name in filter(self.callable_model, self.components):
            with jax.enable_x64(self._models[name].in_x64):
                agrees = repeatability.reproduces(self._with_model(name), simulated, self.levels)
            if not agrees:
                raise InputError(
                    f"the model of component {name!r} gives other outputs than when the study was made. Make the "
                    "study again. If you set a module's variable at run time, no worker sees that: use workers=1."
                )

    @property
    def whole_field_rows(self) -> int:
        return columns.row_count(self.whole_field)

    def __repr__(self) -> str:
        return f"Study(components {quoted(self.graph.order)}; fails when {self.failure})"

    def _read(
        self, given: Any, names: Sequence[str], place: str, named: str, most_rows: int, steps: np.ndarray | None = None
    ) -> Table:
        table, self.remarks[place] = read_rows(given, names, named, most_rows, self._signals, list(self.levels), steps)
        return table

    def _given_in_simulation(self, is_table: bool) -> list[str]:
        """The signals that no model, and no bench in its place, computes."""
        carried = {signal for signals in self.edges.values() for signal in signals}
        run = [part for name, part in self.components.items() if not is_table or self._models[name].function]
        computed = {signal for part in run for signal in part.outputs}
        return [signal for signal in self._signals if signal in carried - computed]

    def _read_simulation(self, given: Any) -> Table | None:
        """It needs no column for a parameter that it did not vary."""
        if given is None:
            return None
        headers = columns.Headers(columns.headers_of(as_rows(given).table, "simulation"), self._signals)
        lacking = [name for name in self.parameters if not headers.matches(name)]
        wanted = [signal for signal in self._given_in_simulation(is_table=True) if signal not in lacking]
        return self._read(given, wanted, "simulation", "simulation", sizes.TABLE_ROWS) if wanted else None

    def _simulate(self, field: Table, table: Table | None, benches: Mapping[str, Table], seed: int) -> Table:
        """From a given table, or else from some field rows. `benches` are as they were read."""
        carried = {signal for signals in self.edges.values() for signal in signals}
        parts = {name: self._with_model(name) for name in self.components}
        modelled, signals = [name for name, part in parts.items() if part.model], table or {}
        self.broken: dict[str, Broken] = {}
        self._model_notes: list[str] = []
        if table is None or modelled:
            from dpjax.system.simulating import PlainSimulation, runs_from  # which loads JAX

            streams = {name: self.generator(seed, name) for name in parts}
            plain = PlainSimulation(parts, self._models, streams, self.levels, {} if self.has_simulation else benches)
            if table is None:
                inputs = plain.inputs(runs_from(field, self.use, self.graph.field), self.loop, self.in_time)
                wanted = self._given_in_simulation(is_table=False)
                signals = self._read(inputs, wanted, "simulation", "simulation", sizes.TABLE_ROWS)
            signals, self.broken = plain.completed(signals), plain.broken
        for name in filter(self.callable_model, modelled):
            model = self._models[name]
            model.is_random = not repeatability.repeats_itself(parts[name], signals, self.levels)
            self._model_notes += repeatability.checked_notes(parts[name], model.is_random and not self.is_keyed(name))
        return self.embedded({name: values for name, values in signals.items() if name in carried}, "simulation")

    def _read_field(self, field: Any, draws: int, seed: int) -> Table:
        wanted = [name for name in field_signals(self.graph, self.radii) if name not in self.parameters]
        self.stated_inputs: list[str] = []
        # Where all inputs are chosen, real use is one row.
        self.remarks["field"], self._copula = Remarks(complete=bool(self.parameters)), KeptModel(None, "")
        for name in self.parameters if isinstance(stated := as_rows(field).table, Mapping) else ():
            if is_distribution(stated.get(name)):
                raise InputError(
                    f"{name!r} is a parameter, and has a distribution too. For scatter about a chosen value, give "
                    "the scatter a name of its own, and add the two in an exact component."
                )
        if not wanted and not self.correlations:
            return {}
        if field is None and wanted:
            raise InputError(
                f"nothing is known about the real inputs {quoted(wanted)}. "
                "Give 'field' samples or a distribution of them, or state a radius for each input edge."
            )
        rows = as_rows(field)
        keys = {name: self.graph.key(name, self.graph.field) for name in wanted}
        table, self.stated_inputs, copula = draw_field(rows.table, keys, self.correlations, draws, seed, rows.complete)
        self._copula = KeptModel(None if rows.weight or rows.failed_values else copula, "a stated distribution")
        return self._read(dataclasses.replace(rows, table=table), wanted, "field", "field", sizes.FIELD_ROWS)

    def _on_bench(self, name: str) -> list[str]:
        """A component's inputs, and those of its outputs that some edge carries."""
        carried = {signal for edge in self.graph.out_of(name) for signal in edge.signals}
        return [*self.components[name].inputs, *(s for s in self.components[name].outputs if s in carried)]

    def _read_bench(self, name: str, data: Any) -> Table:
        component, named, wanted, steps = self.components[name], _data_of(name), self._on_bench(name), None
        if data is None and not component.exact:
            raise InputError(
                f"component {name!r} has no data. Give its bench measurements, or state that it is 'exact' if its "
                "model is the part itself."
            )
        if data is not None:
            following = following_of(self.graph, component.outputs)
            data, self.pairings[name], steps = paired(
                as_rows(data), wanted, following, named, self._signals, [*self.levels]
            )
        if component.exact and self._models[name].function is None:
            raise statements.needs_a_model(name)
        return {} if data is None else self._read(data, wanted, bench_place(name), named, sizes.BENCH_ROWS, steps)

    def _checked_bench(self, name: str, table: Table) -> Table:
        """From the table as it was read. The simulation stands in for that of an exact component."""
        if not self.components[name].exact:
            return self.embedded(table, _data_of(name))
        if self.callable_model(name):
            statements.check_exact(self._with_model(name), table, self.levels)
        elif not (self.is_keyed(name) and self._is_on_plain_signals(name)):
            raise statements.needs_a_model(name)
        self.remarks[bench_place(name)] = Remarks()
        return {signal: self.simulation[signal] for signal in self._on_bench(name)}

    def _read_system_tests(self, given: Any) -> Table:
        headers = columns.Headers(columns.headers_of(as_rows(given).table, "system_tests"), self._signals)
        wanted = system_test_signals(self.graph, self.failure.signals, list(self.levels))
        names = [*wanted[0], *(name for name in wanted[1] if headers.matches(name))]
        return self.embedded(self._read(given, names, SYSTEM_TESTS, "system_tests", sizes.SYSTEM_TESTS), "system_tests")

    def embedded(self, table: Table, place: str) -> Table:
        return {
            name: embed(self.embeddings[name], values, name, place) if name in self.embeddings else values
            for name, values in table.items()
        }

    def tables(self) -> dict[str, Table]:
        benches = {bench_place(name): self.benches[name] for name in self.measured}
        field = self.field if self.use is None else self.whole_field
        simulation = self.simulation if self.is_simulated else {}
        found = {"simulation": simulation, "field": field, **benches, SYSTEM_TESTS: self.system_tests}
        return {place: table for place, table in found.items() if table}

    def computed_signals(self) -> dict[str, list[str]]:
        """By table, the signals that a distribution, a model or an embedding has computed."""
        own = {"field": self.stated_inputs, "simulation": self._computed}
        found = {
            place: sorted(set(table) & {*own.get(place, ()), *self.series} - set(self.levels))
            for place, table in self.tables().items()
        }
        return {place: names for place, names in found.items() if names}

    def hashes(self) -> dict[str, str]:
        return identity.hashes(self.labelled or self)

    def point_of_row(self, component: str) -> np.ndarray:
        """For each bench row, the index of its operating point. Repeats share one."""
        inputs = self.inputs_of(component)
        if not self.components[component].repeats:
            return np.arange(len(inputs))
        return np.unique(inputs + 0.0, axis=0, return_inverse=True)[1].ravel()

    def operating_points(self, component: str, values: np.ndarray | None = None) -> np.ndarray:
        """One row per operating point, of `values` [bench rows, ...] or else of the component's inputs."""
        values = self.inputs_of(component) if values is None else values
        return values[np.unique(self.point_of_row(component), return_index=True)[1]]

    def inputs_of(self, component: str, table: Table | None = None) -> np.ndarray:
        """The component's inputs [rows, dimensions] in a table, or else on its bench."""
        return columns.stack(self.benches[component] if table is None else table, self.components[component].inputs)

    def outputs_of(self, component: str) -> list[str]:
        """The component's outputs that some edge carries."""
        return [signal for signal in self.benches[component] if signal not in self.components[component].inputs]


def embed(embedding: Callable[[np.ndarray], Any], values: np.ndarray, name: str, place: str) -> np.ndarray:
    features = columns.numeric(embedding(values.copy()), name, f"{place}, after its embedding")
    if len(features) != len(values):
        raise InputError(f"the embedding of {name!r} changes the number of rows. Return [rows, features].")
    return features
