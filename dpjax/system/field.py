"""A field that is stated as a distribution, and drawn."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dpjax.errors import InputError
from dpjax.system import columns

DRAWS = 200_000  # with no failure among them, they prove 0.0015% at 95% confidence


def draw_field(field: Any, wanted: Mapping[str, str], draws: int, seed: int) -> tuple[Any, list[str]]:
    """A table, and which of the wanted signals were drawn. Distributions beside measured columns take their length.

    `wanted` gives each signal the key of its random stream.
    """
    if callable(field):
        try:
            return field(columns.named_generator(seed, "field"), draws), list(wanted)
        except TypeError as error:
            raise InputError(
                f"field: the sampler cannot be called ({error}). Write it as sampler(rng, rows)."
            ) from error
    if hasattr(field, "rvs"):
        raise InputError(
            "field: a distribution has no signal's name. Give a dict, as in {'load': scipy.stats.norm(5, 1)}."
        )
    if not isinstance(field, Mapping) or not (stated := [name for name in field if hasattr(field[name], "rvs")]):
        return field, []
    rows = next((len(field[name]) for name in wanted if name in field and name not in stated), draws)
    drawn = {}
    for name in (name for name in wanted if name in stated):
        try:
            values = field[name].rvs(size=rows, random_state=columns.named_generator(seed, f"field {wanted[name]}"))
        except (TypeError, ValueError) as error:
            raise InputError(
                f"field: {name!r} cannot be drawn ({error}). Check the distribution's parameters."
            ) from None
        drawn[name] = np.reshape(values, (rows, -1))
    return dict(field) | drawn, list(drawn)
