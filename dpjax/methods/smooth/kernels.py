"""The edges' kernels and lengthscales, and the systems that other ones than the fitted give."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from dpjax.diagnostics.winsorising import without_outliers
from dpjax.kernels.families import Kernel, is_built_in
from dpjax.kernels.forms import can_learn, form_at
from dpjax.methods import scales
from dpjax.methods.interface import LogScales
from dpjax.methods.own_numbers import own_key
from dpjax.methods.scales import Scales
from dpjax.support.arrays import namespace
from dpjax.surrogates.component import ComponentPart
from dpjax.surrogates.fitted import Fitted
from dpjax.surrogates.gp import FAMILIES, Stated
from dpjax.system import columns
from dpjax.system.copies import as_labelled
from dpjax.system.graph import OUTPUT

_RANGE = np.log(10.0)  # of `Objective`'s box, to either side of the fitted lengthscales


class EdgeKernels(NamedTuple):
    kernels: dict[str, Kernel]  # by edge into a component
    scales: dict[str, Scales]  # by edge. The natural ones are the fitted
    axes: dict[str, np.ndarray]  # by edge into a component: its columns among that one's inputs
    # By component, and by the first edge that has each. Empty where the fitted kernel holds.
    stated: dict[str, dict[str, Stated]]
    learned: list[str]

    @classmethod
    def of(cls, fitted: Fitted, given: Mapping[str, Kernel]) -> "EdgeKernels":
        study, own = fitted.study, cls({}, {}, {}, {}, [])
        for name, component in study.components.items():
            bench, tested = study.inputs_of(name), fitted.components[name].tested if name in study.measured else []
            width = bench.shape[1]
            axes = as_labelled(study, columns.unstack(np.arange(width)[None], component.inputs, study.simulation))
            lengths = [regression.choice.log_lengthscales[:width] for _, regression, _ in tested]
            natural = np.mean(lengths or [np.zeros(width)], axis=0) + np.log(columns.spread(without_outliers(bench)[0]))
            family = FAMILIES[tested[0].regression.choice.family if tested else 0]
            # Edges with one type of built-in kernel form one distance.
            groups: dict[str, Stated] = {}
            for edge in study.graph.into(name):
                at = own.axes[edge.name] = np.concatenate([axes[signal][0] for signal in edge.signals])
                kernel = own.kernels[edge.name] = given.get(edge.name, family)
                initial = scales.stated_scale(edge.name, kernel, natural[at])
                form = scales.checked_form(edge.name, kernel, bench[:, at] / np.exp(initial))
                own.scales[edge.name] = Scales(natural[at], initial, natural[at] - _RANGE, natural[at] + _RANGE)
                if can_learn(kernel, form, bench[:, at]):
                    own.learned.append(edge.name)
                alike = (key for key, group in groups.items() if is_built_in(form) and group.kernel == form)
                key = next(alike, edge.name)
                groups[key] = Stated(form, (*(groups[key].axes if key in groups else ()), *at.tolist()))
            own.stated[name] = {} if [group.kernel for group in groups.values()] == [family] else groups
        for edge in study.graph.into(OUTPUT):
            natural = np.log(columns.spread(columns.stack(study.benches[edge.source], edge.signals)))
            own.scales[edge.name] = Scales(natural, natural, natural, natural)
        return own._replace(scales={name: own.scales[name] for name in study.edges})

    def are_fitted(self, log_scales: LogScales) -> bool:
        at_natural = (np.allclose(log_scales[name], self.scales[name].natural, 0, 1e-9) for name in self.axes)
        return not any(self.stated.values()) and all(at_natural)

    def _stated_at(self, edge: str, own: Stated, log_scales: LogScales) -> Stated:
        return Stated(form_at(own.kernel, log_scales[own_key(edge)]), own.axes) if edge in self.learned else own

    def systems_at(self, fitted: Fitted, log_scales: LogScales) -> Fitted:
        """With every Gaussian process of a bench conditioned anew. The noise, and all random numbers, stay.

        Only a lengthscale's ratio to the fitted one counts. So it is in the signal's own units even where a fit takes
        the logarithm.
        """

        def conditioned(name: str, part: ComponentPart) -> ComponentPart:
            edges, surrogate = [edge.name for edge in fitted.study.graph.into(name)], part.surrogate
            stretch = namespace(log_scales).concatenate(
                [log_scales[edge] - self.scales[edge].natural for edge in edges]
            )
            stated = tuple(self._stated_at(edge, own, log_scales) for edge, own in self.stated[name].items())
            kernel = stretch[np.argsort(np.concatenate([self.axes[edge] for edge in edges]))], stated
            outcomes = [
                dataclasses.replace(own, paths=tuple(p.with_kernel(*kernel) for p in own.paths))
                for own in surrogate.outcomes
            ]
            quantities = [
                dataclasses.replace(own, paths=own.paths.with_kernel(*kernel)) for own in surrogate.quantities
            ]
            changed = dataclasses.replace(surrogate, outcomes=tuple(outcomes), quantities=tuple(quantities))
            return dataclasses.replace(part, surrogate=changed)

        return fitted.with_parts(conditioned)
