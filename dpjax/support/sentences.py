"""The wording of every assumption, finding and term.

A result stores a code and its values, and `verify` compares those, so any sentence here may be reworded. A sentence
whose meaning or values change takes a new code, and the old one is deleted.
"""

import json
import string
from collections.abc import Callable
from typing import Any

from dpjax.errors import quoted
from dpjax.support import phrases

_OUTSIDE = (
    "{share:share} of the field reaches component {component!r} outside its bench data. Measure it at {gaps:gaps}."
)
_IGNORED = "The paper's method ignores this, so it may be too low."
_WORTH = "and are worth {worth:.0f} independent ones. {counted:The bound counts them as that.|" + _IGNORED + "}"
_IF_COMPLETE = (
    "{bench:| If the table is itself the use to be judged, such as a duty cycle or a reference year, state "
    "complete = true, with a weight where rows stand for unequal hours or distance.}"
)
_LOOSER = "at a gap of {gap:.1%}. The bound holds, but is looser."
_CODE = (
    "{value:.7g} looks like a fill or overload code and not like a measurement. Enter the measured value. "
    "Or state that it is real, as in {real}, or that it marks a failed run, as in {failed}."
)
_UNSEEN = "On the bench of component {component!r}, {signals:list} "
_DEPENDS = " {share:share} of the field depends on that, and is outside the bench. "
_FITTED = "If the model was fitted to these rows, state calibrated = true, or the bound may be too low."
_REFUTED = "The system tests refute what the benches predict, and {signal} is the first signal to depart: "
_DRAWN = "{} mean {:.4g}, deviation {:.4g}, from {:.4g} to {:.4g}"
_MISSING = "Look for what the component that gives it meets in the system and not on its bench. "

SENTENCES = {
    # Terms of F_max
    "estimate": "failures that the data point to",
    "by_simulation": "further failures in the simulation, which the benches do not rule out",
    "uncovered": "field outside a bench, counted as failing",
    "without_model": "field at which a model gives no number, counted as failing",
    "sampling": "allowance for finite samples",
    "worst_case": "worst case that the benches allow",
    "envelope": "envelope of {component}",
    "by_dependence": "worst dependence of the shared noise",
    "by_system_tests": "wider noise, to hold the system tests",
    "by_offsets": "sensor offsets within their accuracy",
    "by_units": "allowance for having measured few units",
    "by_choice": "allowance for having chosen the design on these data",
    "beyond_clip": "field beyond a sensor's clip, counted as failing",
    # Assumptions
    "as_on_bench": "Each component behaves in the system as it did on its bench, and depends only on its listed "
    "inputs.",
    "stated_field": "In real use, {signals:names} follow the stated distribution.",
    "parameters": "The parameters have exactly these values in real use: {values:values}.",
    "held_out": "The design was chosen on about {share:.0%} of the field rows. The bound also holds on the rest.",
    "optimism": "The search went where the fit is kind. Envelopes that are wider by {share:share} make up for that.",
    "draws": "The draws have: {signals:draws}.",
    "rank_correlations": "They have these rank correlations, as stated: {pairs:pairs}.",
    "gaussian_copula": "A Gaussian copula joins them, with no other correlations. It makes joint extremes rarer than "
    "other copulas do.",
    "searched_tail": "No region of failure is both narrow and without a slope that leads to it. The search of the tail "
    "would miss such a region, and {draws:,} plain draws may too.",
    "fed_back_in_time": "The loop feeds back {feedback:fed}, for {steps:,} steps, and the system fails if it does at "
    "any.",
    "no_other_state": "Each bench row spans one step, and a component keeps no state but the fed-back signals.",
    "fresh_noise": "The noise of {components:names} is new at every step. Only a log can show noise that lasts.",
    "fed_back_until_settled": "The loop feeds back {feedback:fed} until the signals settle.",
    "same_steady_state": "The real system comes to the same steady state as passes with one draw of the noise do from "
    "their start.",
    "way_unseen": "On their way from the start, passes leave the bench of {components:names}. Out there lies no other "
    "steady state. Start nearer to the settled values to do without this.",
    "logged_bench": "The bench of {component!r} is a log, and one step lasts {interval:g} in its time. It gave "
    "{pairs:,} pairs of rows, and {breaks:,} rows had no following one.",
    "weighted_field": "Each field row stands for the share of use that its weight gives, as stated.",
    "complete_field": "The field is complete, as stated: it is the use to be judged, and the bound says nothing of "
    "any other.",
    "slow_inputs": "The field has seen few changes of {signals:names}, which matter little to the failure. In real use "
    "they stay near the values in the tables.",
    "independent_field": "The field rows are independent samples of real use.",
    "dependent_field": "The field rows cover real use, and are worth {worth:.0f} independent samples of it.",
    "sorted": "The {table} is sorted by {signal}, which is taken for no sign of a log.",
    "stated_radius": "The field is within an MMD of {radius:g} of the simulation on edge {edge!r}, as stated.",
    "embedded": "The components respond to each time series only through the features of its embedding.",
    "designs": "Where a bench covers the field, its design shows each input's curvature and each pair's interaction.",
    "unclipped": "No sensor on a bench clips unnoticed.",
    "real_values": "In the {table}, readings of {values:numbers} are real, as stated.",
    "uncalibrated": "No model of {components:names} was fitted, or calibrated, to its own bench rows.",
    "calibrated": "The models of {components:names} are calibrated on their benches, as stated. Their agreement there "
    "counts for nothing.",
    "exact": "For {components:names} the model is the part itself, as stated.",
    "independent_noise": "The components' noise has no common cause{stated: but as stated|}: it is independent.",
    "shared_noise": "The noise of {components:names} may depend on each other in any way, as stated.",
    "no_offsets": "No sensor has an offset{stated: beyond its stated accuracy|}.",
    "accuracy": "In the {table}, every reading of {signal} may be off by one offset of up to {size:g}, as stated.",
    "measured_units": "Real use meets the very units of {components:names} that were measured. For a bound on others, "
    "measure several and name their 'group', or state a 'spread'.",
    "grouped": "The bench of {component!r} has {units:,} units or other groups. Real use meets new ones, as stated.",
    "spread": "Between units of {component!r}, {signal} has a standard deviation of {size:g}, as stated.",
    "normal_units": "The units of {components:names} differ as a normal or log-normal distribution does, and the "
    "measured ones are a random sample of it. Stated spreads, and the units of different components, are independent "
    "of each other.",
    "single_readings": "Each bench row of {components:names} is a single reading, and no mean of several.",
    "averaged": "Each bench row of {component!r} is the mean of {readings:,} readings, as stated.",
    "like_means": "The noise of single readings of {component!r} has the shape of that of their means.",
    "one_sweep": "The bench of {component!r} was swept along {signal}. It has no hysteresis, and no drift that passes "
    "for an effect of that. `plan` asks for the points that would test this.",
    "tested_sweep": "The bench of {component!r} was swept along {signal}. The points that were measured again show any "
    "drift or hysteresis.",
    "between_rows": "Where a bench covers the field, the component behaves between its rows as it does at them.",
    "cells": "The bench rows of {components:names} form at most {cells} cells of neighbours. Within a cell, the field "
    "is spread as the fitted weights are.",
    "effective_rows": "Weighted toward the field, the data are as good as {rows:.0f} independent runs. The confidence "
    "level is exact only if the fitted weights are right.",
    "inputs_are_rows": "Every input that a component meets in the field is one of its bench rows.",
    "grid": "{signal} takes only the {points} grid values from {low:.5g} to {high:.5g}.",
    "lipschitz": "The distribution of {signal} is Lipschitz with Λ = {constant:.4g}.",
    "monotone": "The density of {signal} falls monotonically beyond the limit.",
    "smooth_about_function": "Each output of {components:names} differs from its model by a smooth error, and by "
    "noise.",
    "smooth_about_table": "Each output of {components:names} differs from a model read off the simulation by a "
    "smooth error, and by noise.",
    "smooth_about_none": "Each output of {components:names} differs from a fit to its bench alone by a smooth "
    "error, and by noise.",
    "few_directions": "The inputs of {component!r} act on {signal} mostly through {count:directions}, in real use as "
    "on its bench.",
    "within_draws": "Between its bench rows and just beyond them, each error is like a draw from a Gaussian process "
    "that is widened up to {caution:g} times. A step, spike or cliff that no bench row shows is not allowed for.",
    "smooth_in_parameters": "The components respond smoothly to {parameters:names} too. A few bench rows at the very "
    "values of the design would test that.",
    "separate_errors": "The smooth errors of components with different benches are independent of each other.",
    "one_part": "{components:names} share a bench, so they are one kind of part and have the same error.",
    "smooth_chances": "The probabilities of the outcomes of {components:names} change smoothly with their inputs.",
    "noise_tails": "Beyond what the bench shows, the noise of {components:names} has tails no heavier than Student's t "
    "with {degrees} degrees of freedom.",
    "tail_extrapolated": "Where only that tail takes a signal beyond a later bench, the later component goes on as its "
    "fit does, with errors that grow with the distance.",
    # Findings in the files
    "paired_by_row": "{file}: its channels come from several sections and do not all have times. They were paired row "
    "by row.",
    "aligned": "{file}: each channel was held at the times of {channel!r}. {lost} of its {samples} samples lie where "
    "another was not recorded, and were left out. A peak between those times is not seen.",
    "text_passed": "{file}: the text down to row {row} was passed over, since 'columns' names the columns.",
    "empty_rows": "{file}: empty rows in its only column were passed over. Check that no reading is missing.",
    "percent": "{file}: column {column!r} is formatted as percent, so a cell that shows {shown:g}% holds {value:g}. "
    "That fraction was read.",
    "letter_case": "{file}: the signal {signal!r} was read from the column {column!r}, in another letter case.",
    "settings_rows": "{file}: rows {first} to {last} were read as units and settings, and hold no runs.",
    "library_warning": "{file}: the library that reads it warns: {text}",
    "stored_numbers": "{file}: channel {channel!r} has texts for its values, and was read as its stored numbers: "
    "{texts:list}. For the texts, list its signal under 'categorical'.",
    "units_row": "{file}: row {row} was read as units. They are not converted.",
    # Findings in the tables
    "unused": "Component {component!r} does not lead to the failure signal, so it is left out.",
    "unseeded_model": "The model of component {component!r} gives other outputs when it runs again on the same inputs, "
    "so it is taken as stochastic. Unless its noise is seeded, this result cannot be repeated or verified.",
    "code": _CODE,
    "code_in_table": "In data row {row} of the {table}, column {column!r}: " + _CODE,
    "other_unit": "The bench of component {component!r} gives {signal} near {measured:.4g}, where the simulation gives "
    "about {simulated:.4g} for such inputs. Check that both use one unit: the bound rests on the bench.",
    "wild_rows": "In {rows:rows} of the bench of component {component!r}, {signal} is far from all that the simulation "
    "gives for such inputs. Check that these are measurements.",
    "not_covered": _OUTSIDE,
    "outside": _OUTSIDE + " {counted:That share is counted as failing.|" + _IGNORED + "}",
    "broken_runs": "The model of component {component!r} fails in {failed:,} of {runs:,} simulated runs, as at "
    "{where}. A run in which a model fails counts as a failure of the system.",
    "model_fails": "The model of component {component!r} gives no number for {share:share} of the field, at "
    "{gaps:gaps}. That share is counted as failing, whatever the bench shows there. Make the model run there.",
    "exact_fails": "The model of the exact component {component!r} gives no number for {share:share} of the field, at "
    "{gaps:gaps}. That share is counted as failing.",
    "two_levels": _UNSEEN + "took two values only, so no curvature can show." + _DEPENDS + "Measure between them.",
    "in_step": _UNSEEN
    + "were only swept together, so their effects cannot be told apart."
    + _DEPENDS
    + "Vary each alone.",
    "never_together": _UNSEEN
    + "were never varied together, so no interaction can show."
    + _DEPENDS
    + "Vary them at once.",
    "few_curves": _UNSEEN
    + "keep to a few trajectories, so nothing between those can show."
    + _DEPENDS
    + "Measure there.",
    "clipped": "On the bench of component {component!r}, {rows} rows read {signal} = {value:.7g} and none "
    "{top:more|less}, as from a sensor that clips. {share:share} of the field goes beyond that. "
    "{counted:It is unknown there, and counted as failing.|" + _IGNORED + "} Measure with a wider range. "
    "If the signal really stops there, state real_values = [{value:.15g}] on that table.",
    "matches_bench": "The model of component {component!r} matches every bench row of {signals:list} exactly. "
    + _FITTED
    + " If it is the part itself, as software is, state exact = true.",
    "looks_fitted": "The errors of the model of component {component!r} in {signals:list} suggest that it has "
    "seen the noise of its bench rows. " + _FITTED,
    "untested_runs": "Of the {rows} system tests, {left} leave a bench and were not compared with the prediction.",
    "departs_in_position": _REFUTED
    + "on average it lies {offset:+.3g} from the prediction. "
    + _MISSING
    + "If a sensor may be off, state its 'accuracy'.",
    "departs_in_spread": _REFUTED
    + "it scatters {spread:.3g} times as widely as predicted. "
    + _MISSING
    + "If noise has a common cause, list those components under 'shared_noise'.",
    "departs_in_run": _REFUTED
    + "in data row {row} it lies far from the prediction. "
    + _MISSING
    + "Or check that reading.",
    "few_rows": "The {rows} bench rows of component {component!r} are worth only {worth:.0f} where the field lies. "
    "Measure it under conditions more like the field's.",
    "log": "The {rows:,} {bench:residuals|rows} of the {table} follow each other as in a log, "
    + _WORTH
    + " If their order means nothing, state that they are independent."
    + _IF_COMPLETE,
    "groups": "The {rows:,} rows of the {table} hang together within their groups, "
    + _WORTH
    + " Add further groups."
    + _IF_COMPLETE,
    "rough_sweep": "The {table} is a sweep, and what is rough in it may be noise that wanders. Its {rows:,} rows are "
    "then worth {worth:.0f} independent ones. Measure the points that `plan` asks for again. If the table was only "
    "sorted afterwards, state that its rows are independent.",
    "weights": "The {rows:,} rows of the {table} have unequal weights, " + _WORTH + _IF_COMPLETE,
    "unsettled": "The {table} has not settled: it changes over much of its length, as one season does. Conditions that "
    "it has not met may be missed altogether. Log for longer, or across more seasons or units.",
    "slow_noise": "On the bench of component {component!r}, the noise of {signal} wanders, with a memory of about "
    "{rows:.0f} rows. The bound allows for that. If the rows are of several units or days, name their 'group'. If "
    "their order means nothing, state that they are independent.",
    "drift": "On the bench of component {component!r}, {signals:list} came out otherwise when points of its sweep "
    "were measured again. That is a drift or a hysteresis, and the bound allows for it as noise that lasts. Measure "
    "in random order, or give the direction of the sweep as an input.",
    "wider_than_stated": "The units of component {component!r} differ in {signal} by a deviation of up to "
    "{measured:.3g}, which refutes the stated spread of {stated:g}. The bound rests on the units.",
    "failed_runs": "For the failed runs in {tables:tables}, {share:share} of the field counts as failing.",
    "refuting_rows": "The bench of component {component!r} refutes smoothness: {signal} is far from what the other "
    "rows predict in {rows:rows}. The bound allows for a step there, and counts the field around a lone row as "
    "failing. Look for a step, a spike or a wrong reading, and measure more rows around it.",
    "dwells_between_rows": "{share:share} of the field dwells between the bench rows of component {component!r}, at "
    "{gaps:gaps}. Only smoothness says what happens there. Measure a row in its middle.",
    "between_levels": "{share:share} of the field lies between the few levels at which component {component!r} was "
    "measured, at {gaps:gaps}. A ripple there would not show. Measure some rows between those levels.",
    "diverged": "{share:share} of the field diverges in the loop, and is counted as failing.",
    "unsettled_runs": "{share:share} of the field diverges or does not settle in the loop, and is counted as failing.",
    "left_in_time": "{share:share} of the field leaves the bench of {component!r} in the loop: the first runs at step "
    "{first:,} of {steps:,}, and half of them by step {half:,}.",
    "far_tail": "F_max rests on the far tail of the stated distribution of {signals:names}, and on no field rows. "
    "If real use has a heavier tail, the bound is too low.",
    "by_noise_tail": "F_max rests on the assumed tail of the noise of {components:names}, and no longer on bench rows: "
    "most failures need more noise than a bench has shown. More rows, or less noise, would lower it.",
    "gloomy_simulation": "The simulation fails more often than this bound allows, in {rate:.2%} of its runs. Check "
    "that its inputs or models explain that, and that it knows of no failure between bench rows.",
    # Findings about the settings and the solve
    "shape_unused": "The default method assumes no shape, so 'monotone' and 'lipschitz' were not used.",
    "radius_only": "A stated radius does not say where the field lies. The share that it allows far from all data is "
    "counted as failing, and coverage is judged on the simulation. Give field samples if you can.",
    "beyond_grid": "The data hold {signal} from {low:.5g} to {high:.5g}, beyond the grid, so the bound may be too low. "
    "Widen the failure's 'range'.",
    "coarse_grid": "The grid's spacing exceeds a fifth of the lengthscale on edge {edge!r}, which biases the bound "
    "downward. Raise 'grid_points' or the lengthscale.",
    "collapsed": "The kernel on edge {edge!r} has collapsed: it no longer sees where the field lies, so this bound can "
    "be too low unless the bench was drawn from the field. Use the default method.",
    "blind": "A lengthscale on edge {edge!r} is so long that the kernel barely sees that signal, and a shift in it may "
    "be missed. Use the default method.",
    "low_rank": "Edge {edge!r} has too many bench rows for the full SDP. It uses the looser low-rank bound.",
    "loose": "The solver's budget ran out on the failure program, " + _LOOSER,
    "loose_edge": "The solver's budget ran out on edge {edge!r}, " + _LOOSER,
    "says_nothing": "The bound is 100%, which says nothing. Tune the kernels, or add the measurements named here.",
    "thinned": "The search and its history used at most {rows:,} rows per table. The bound uses every row.",
    "thinned_benches": "The search and its history used at most {rows:,} rows per table, and {points} operating points "
    "per bench. The bound uses every row.",
    "trusted_checkpoint": "The checkpoint of start {start} is from an earlier release, and could not be tied to these "
    "data in full. It only guided the search.",
    "interrupted": "Tuning was interrupted. This is the best bound so far, and it is certified in full.",
    "design_interrupted": "The search was interrupted. This is the best design so far, and its bound is computed in "
    "full.",
    "too_many_parameters": "The benches have few rows for so many parameters, and the search may have gone further "
    "into the fit's errors than the bound allows for. Measure some rows at this design, and compute its bound again.",
    # What limits a design
    "at_range": "{parameter} is at the {upper:upper|lower} end of its range, {value:.6g}. A wider range would help.",
    "at_bench": "{parameter} is at {value:.6g}, where the coverage of the bench of {components:names} ends. Measure at "
    "{upper:higher|lower} values.",
    "by_coverage": "The design takes the field to where the coverage of the bench of {component!r} ends. Measure "
    "beyond it: `plan` chooses the points.",
    "few_field_rows": "The field has too few rows: with no failure among them, they would prove {least:share}. Give "
    "more, or state their distribution.",
    "few_bench_rows": "The benches have too few rows. The best estimate of this design's failure rate is "
    "{estimate:share}, but they cannot vouch for it. `plan` says what to measure.",
    "by_failed_runs": "The failed runs in the tables count for {share:share} of the field, whatever the design.",
    "by_system": "The system itself fails too often: in about {estimate:share} of real use, even at the best values "
    "that were found. More rows would not mend that.",
}


class _Wording(string.Formatter):
    """Besides Python's formats, those below, and {flag:if true|if false}."""

    formats: dict[str, Callable[[Any], str]] = {
        "share": phrases.share,
        "rows": phrases.rows,
        "names": quoted,
        "list": phrases.listed,
        "directions": lambda count: "one direction" if count == 1 else f"{count} directions",
        "numbers": lambda values: phrases.listed([f"{each:.15g}" for each in values]),
        "values": phrases.values,
        "gaps": lambda gaps: "; ".join(map(phrases.region, gaps)),
        "draws": lambda signals: "; ".join(_DRAWN.format(name, *each) for name, each in signals.items()),
        "pairs": lambda pairs: "; ".join("{} and {}, {:g}".format(*each) for each in pairs),
        "fed": lambda feedback: phrases.listed([f"{output!r} as {name!r}" for name, output in feedback.items()]),
        "tables": lambda tables: ", ".join(f"the {each}" for each in tables),
    }

    def format_field(self, value: Any, spec: str) -> str:
        if "|" in spec:
            return spec.split("|")[not value]
        return self.formats[spec](value) if spec in self.formats else format(value, spec)


class Note(str):
    """A sentence that keeps the code and the values from which it was worded."""

    code: str
    values: dict[str, Any]

    def __new__(cls, code: str, /, **values: Any) -> "Note":
        values = json.loads(json.dumps(values, default=lambda array: array.tolist()))
        note = super().__new__(cls, _Wording().format(SENTENCES[code], **values))
        note.code, note.values = code, values
        return note

    def __getnewargs_ex__(self) -> tuple[tuple[str], dict[str, Any]]:
        return (self.code,), self.values
