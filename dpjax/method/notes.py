"""The assumptions and warnings that go with a bound."""

from collections.abc import Iterator, Mapping

import numpy as np

from dpjax.errors import quoted
from dpjax.method.grid import POINTS_PER_LENGTHSCALE
from dpjax.method.plan import Plan
from dpjax.method.scales import has_collapsed
from dpjax.method.walk import Walk
from dpjax.results.records import EdgeResult
from dpjax.safeguards.cells import CELLS
from dpjax.safeguards.dwelling import find_dwelling
from dpjax.safeguards.floor import advice
from dpjax.system import columns
from dpjax.system.failure import axes_of
from dpjax.system.graph import OUTPUT

_LOOSE = 0.005
_WORTH_MENTIONING = 0.01
_FEW_ROWS = 20


def assumptions(plan: Plan) -> list[str]:
    listed = ["Each component behaves in the system as it did on its bench, and depends only on its listed inputs."]
    if plan.study.field:
        listed.append("The field rows are independent samples of real use.")
    for name, radius in plan.study.radii.items():
        listed.append(f"The field is within an MMD of {radius:g} of the simulation on edge {name!r}, as stated.")
    if plan.study._embeddings:
        listed.append("The components respond to each time series only through the features of its embedding.")
    if plan.grid is not None:
        return [
            *listed,
            "Every input that a component meets in the field is one of its bench rows.",
            *plan.grid.assumptions,
        ]
    assert plan.floor is not None
    listed.append("Where a bench covers the field, the component behaves between its rows as it does at them.")
    if pooled := [name for name, each in plan.weightings.items() if each.points.count < len(each.points.groups)]:
        listed.append(
            f"The bench rows of {quoted(pooled)} form at most {CELLS} cells of neighbours. Within a cell, "
            "the field is spread as the fitted weights are."
        )
    return [
        *listed,
        f"Weighted toward the field, the data are as good as {plan.floor.effective_rows:.0f} independent runs. "
        "The confidence level is exact only if the fitted weights are right.",
    ]


def _kernel_warnings(plan: Plan, log_scales: Mapping[str, np.ndarray]) -> Iterator[str]:
    assert plan.grid is not None
    for name, each in plan.edges.items():
        lengthscale = np.exp(log_scales[name])
        if each.edge.target != OUTPUT:
            if has_collapsed(each.data.kernel, each.data.scaled_target(log_scales[name])):
                yield (
                    f"The kernel on edge {name!r} has collapsed: it no longer sees where the field lies, so this bound "
                    "can be too low unless the bench was drawn from the field. Use the default method."
                )
            elif np.any(log_scales[name] > each.scales.natural + np.log(30)):
                yield (
                    f"A lengthscale on edge {name!r} is so long that the kernel barely sees that signal, and a shift "
                    "in it may be missed. Use the default method."
                )
        elif each.kernel.embedding is None:
            spacing = np.array([plan.grid.spacing[signal] for signal in each.edge.signals])
            if np.any(POINTS_PER_LENGTHSCALE * spacing > 1.001 * lengthscale):
                yield (
                    f"The grid's spacing exceeds a fifth of the lengthscale on edge {name!r}, which biases the bound "
                    "downward. Raise 'grid_points' or the lengthscale."
                )


def coverage_warnings(plan: Plan) -> Iterator[str]:
    effect = (
        "That share is counted as failing." if plan.floor else "The paper's method ignores this, so it may be too low."
    )
    for name, coverage in plan.witness.coverage.items():
        if coverage.uncovered >= _WORTH_MENTIONING:
            yield f"{advice(name, coverage)} {effect}"
        if coverage.effective_rows < min(_FEW_ROWS, coverage.rows / 2):
            yield (
                f"The {coverage.rows} bench rows of component {name!r} are worth only {coverage.effective_rows:.0f} "
                "where the field lies. Measure it under conditions more like the field's."
            )


def _dwelling_warnings(plan: Plan) -> Iterator[str]:
    witness, covered = plan.witness, ~plan.witness.uncovered
    for name, component in plan.study._components.items():
        bench, points = (columns.stack(t, component.inputs) for t in (plan.study.benches[name], witness.particles))
        labels = columns.labels(witness.particles, component.inputs)
        if gap := find_dwelling(bench, points[covered], labels, witness.field_rows):
            yield (
                f"{gap.share * covered.mean():.0%} of the field reaches component {name!r} in one narrow gap between "
                f"its bench rows. The bound assumes that nothing special happens there. Measure it at {gap}."
            )


def _solver_warnings(found: Walk, edges: Mapping[str, EdgeResult]) -> Iterator[str]:
    gaps = {"the failure program": max(float(solution.gap) for solution in found.failures.values())}
    for name, edge in edges.items():
        # The default method reports the radius of an output edge but does not use it.
        if name not in found.propagated or found.terms[name].target is None:
            continue
        if edge.origin == "low-rank":
            yield f"Edge {name!r} has too many bench rows for the full SDP. It uses the looser low-rank bound."
        else:
            gaps[f"edge {name!r}"] = float(found.propagated[name].gap)
    for what, gap in gaps.items():
        if gap > _LOOSE:
            yield f"The solver's budget ran out on {what}, at a gap of {gap:.1%}. The bound holds, but is looser."


def warnings(
    plan: Plan, found: Walk, edges: Mapping[str, EdgeResult], log_scales: Mapping[str, np.ndarray]
) -> list[str]:
    listed = [*plan.study._notes]
    if plan.grid is not None:
        listed += [*_kernel_warnings(plan, log_scales), *plan.grid.warnings]
    else:
        listed += _dwelling_warnings(plan)
        if any(axis.monotone or axis.lipschitz for axis in axes_of(plan.study.failure)):
            listed.append("The default method assumes no shape, so 'monotone' and 'lipschitz' were not used.")
        if any(plan.study.radii.values()):
            listed.append(
                "A stated radius does not say where the field lies. The share that it allows far from all data is "
                "counted as failing, and coverage is judged on the simulation. Give field samples if you can."
            )
    listed += [*coverage_warnings(plan), *_solver_warnings(found, edges)]
    if float(found.f_max) > 0.999:
        listed.append("The bound is 100%, which says nothing. Tune the kernels, or add the measurements named here.")
    return listed
