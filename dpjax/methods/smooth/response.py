"""One component as the smooth method sees it: a model, and an envelope around it for each output."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from dpjax.errors import NoBoundError
from dpjax.evidence.dependence import bench_worth
from dpjax.evidence.features import evenly
from dpjax.evidence.regression import MOST_LEVELS, ROWS_PER_LEVEL
from dpjax.methods.smooth.envelope import Band, Envelope
from dpjax.methods.smooth.fitting import Choice, Sample, choose
from dpjax.system import categories, columns
from dpjax.system.component import run_model
from dpjax.system.study import Study

_LEAST_ROWS = 8  # and three more than the inputs. Fewer cannot test a band
_RUNS = 300  # of the simulation, from which a model is read

Choices = Mapping[str, np.ndarray]  # packed, by the name of their fit


class Modelled(NamedTuple):
    values: np.ndarray | None  # [rows, outputs]; NaN where the model fails
    doubt: np.ndarray  # [rows, outputs], the deviation with which they are known

    def column(self, index: int) -> np.ndarray | None:
        return None if self.values is None else self.values[:, index]


class Response:
    """Attributes:
    source: Where the model comes from: "function", "table", or "none" where the bench is better without.
    choices: Every fit that was made.
    """

    def __init__(self, study: Study, name: str, saved: Choices | None = None) -> None:
        self.name, self._study, self._saved = name, study, saved
        self.bench, outputs = study.inputs_of(name), study.outputs_of(name)
        if len(self.bench) < (needed := max(_LEAST_ROWS, self.bench.shape[1] + 3)):
            raise NoBoundError(
                f"component {name!r} has {len(self.bench)} bench rows, too few to test that it responds smoothly. "
                f"Measure at least {needed}, or use the default method."
            )
        self.labels = study.labels(outputs)
        self.measured = columns.stack(study.benches[name], outputs)
        self.choices: dict[str, np.ndarray] = {}

        self.source = "function" if study.callable_model(name) else "table"
        if self.source == "function" and not np.all(np.isfinite(self._run(self.bench))):
            self.source = "table"
        if self.source == "table":
            runs = columns.take(study.simulation, evenly(np.arange(columns.row_count(study.simulation)), _RUNS))
            inputs, values = study.inputs_of(name, runs), columns.stack(runs, outputs)
            self.source = "table" if len(inputs) >= needed else "none"
            if self.source == "table":
                self._read = self._fit("table", inputs, values, Modelled(None, np.zeros_like(values)))
        self.envelopes = self._fit("bench", self.bench, self.measured, self.model(self.bench))
        if not any(each.frame.with_model for each in self.envelopes):
            self.source = "none"
        scores = np.column_stack([each.scores for each in self.envelopes])
        self.worth = bench_worth(study, name, scores, np.array([each.noise_share for each in self.envelopes]))
        for envelope in self.envelopes:
            envelope.discount(len(self.bench) / self.worth.rows)
        categorical = [signal in study.levels for signal in outputs for _ in study.labels([signal])]
        self.categorical = np.array(categorical)
        distinct = (np.unique(values) for values in self.measured.T)
        most = min(MOST_LEVELS, len(self.bench) // ROWS_PER_LEVEL)
        self.levels = [levels if 1 < len(levels) <= most else None for levels in distinct]

    def _fit(self, kind: str, inputs: np.ndarray, values: np.ndarray, modelled: Modelled) -> list[Envelope]:
        found = []
        for index, label in enumerate(self.labels):
            key = f"{kind} {label}"
            sample = Sample(inputs, values[:, index], modelled.column(index), modelled.doubt[:, index])
            choice = choose(sample) if self._saved is None else Choice.unpacked(self._saved[key])
            self.choices[key] = choice.packed()
            found.append(Envelope(sample, choice))
        return found

    def _run(self, inputs: np.ndarray) -> np.ndarray:
        study = self._study
        component = dataclasses.replace(study.components[self.name], model=study.callable_model(self.name))
        signals = columns.unstack(inputs, component.inputs, study.simulation)
        found = run_model(component, categories.decoded(signals, study.levels), None, study.levels)
        return columns.stack(categories.encoded(found, study.levels), study.outputs_of(self.name))

    def model(self, inputs: np.ndarray, with_doubt: bool = True) -> Modelled:
        certain = np.zeros((len(inputs), len(self.labels)))
        if self.source != "table":
            return Modelled(self._run(inputs) if self.source == "function" else None, certain)
        if not with_doubt:
            return Modelled(np.column_stack([e.frame.warp.back(e.mean(inputs, None)) for e in self._read]), certain)
        bands = [each.band(inputs, None, certain[:, 0]) for each in self._read]
        values = [each.frame.warp.back(band.mean) for each, band in zip(self._read, bands, strict=True)]
        doubt = [
            np.maximum(band.deviation, band.least) / each.frame.warp.slope(value)
            for each, band, value in zip(self._read, bands, values, strict=True)
        ]
        return Modelled(np.column_stack(values), np.column_stack(doubt))

    def means(self, inputs: np.ndarray) -> np.ndarray:
        """[rows, outputs], in each output's warped units."""
        inputs = self._on_categories(inputs, self._study.components[self.name].inputs)
        modelled = self.model(inputs, with_doubt=False)
        return np.column_stack([each.mean(inputs, modelled.column(i)) for i, each in enumerate(self.envelopes)])

    def bands(self, inputs: np.ndarray, with_doubt: bool = True) -> tuple[Band, Modelled]:
        """Each part of the band as [rows, outputs]."""
        inputs = self._on_categories(inputs, self._study.components[self.name].inputs)
        modelled = self.model(inputs, with_doubt)
        bands = [each.band(inputs, modelled.column(i), modelled.doubt[:, i]) for i, each in enumerate(self.envelopes)]
        return Band(*map(np.column_stack, zip(*bands, strict=True))), modelled

    def covariances(self, inputs: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """See `Envelope.covariance`. One pair for each output whose band a measurement can narrow."""
        modelled = self.model(inputs, with_doubt=False)
        known = Modelled(None if modelled.values is None else np.nan_to_num(modelled.values), modelled.doubt)
        return [e.covariance(inputs, known.column(i)) for i, e in enumerate(self.envelopes) if not e.frame.exact]

    def unwarped(self, warped: np.ndarray) -> np.ndarray:
        return np.column_stack([each.frame.warp.back(w) for each, w in zip(self.envelopes, warped.T, strict=True)])

    def _on_categories(self, values: np.ndarray, signals: Sequence[str]) -> np.ndarray:
        if not set(signals) & set(self._study.levels):
            return values
        table = columns.unstack(values, signals, self._study.simulation)
        return columns.stack(categories.on_levels(table, self._study.levels), signals)

    def on_levels(self, values: np.ndarray) -> np.ndarray:
        """A stepped or categorical output takes its nearest level. A model's own outputs are left to it."""
        values = self._on_categories(values, self._study.outputs_of(self.name)).copy()
        for column, levels in zip(values.T, self.levels, strict=True):
            if levels is not None and self.source != "function":
                column[:] = levels[np.searchsorted((levels[1:] + levels[:-1]) / 2, column)]
        return values
