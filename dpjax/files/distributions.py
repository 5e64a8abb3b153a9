"""An entry under [distributions] in a study file."""

import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from dpjax.errors import InputError, choice, finite_number
from dpjax.files import schema
from dpjax.files.schema import Table, checked, keys_named
from dpjax.files.sections import within
from dpjax.system.distributions import BY_MOMENTS, distribution


def _numbers(fields: Table, family: Any) -> dict[str, float]:
    """Where a distribution is cut off may be infinite. SciPy takes a count only as an integer."""
    from scipy import stats

    limits, numbers = ("a", "b") * family.name.startswith("trunc"), {}
    for key, value in fields.items():
        numbers[key] = value if key in limits and value in (-math.inf, math.inf) else finite_number(value, repr(key))
        may_count = isinstance(family, stats.rv_discrete) or key == "n"
        if may_count and numbers[key].is_integer() and abs(numbers[key]) < 2**53:
            numbers[key] = int(numbers[key])
    return numbers


def _parameters(fields: Table, required: Sequence[str], optional: Sequence[str] = ()) -> Table:
    return checked(keys_named(tuple(required), tuple(optional)), fields, "its parameters")


def _frozen(value: Table) -> Any:
    from scipy import stats

    fields = dict(value)
    if "type" not in fields:
        raise InputError("the key 'type' is missing. Add it.")
    known = [key for key in stats.__all__ if isinstance(getattr(stats, key), stats.rv_continuous | stats.rv_discrete)]
    kind = choice(fields.pop("type"), [*known, "Normal"], "distribution of scipy.stats")
    if kind == "Normal":
        _parameters(fields, (), ("mu", "sigma", "mean", "std"))
        if not {"mean", "std"} & set(fields):
            fields = {"loc": fields.get("mu", 0.0), "scale": fields.get("sigma", 1.0)}
        kind = "norm"
    if {"mean", "std"} & set(fields):
        return distribution(kind, **_parameters(fields, ("mean", "std")))
    family = getattr(stats, kind)
    shapes = re.findall(r"\w+", family.shapes or "")
    further = ("loc", "scale")[: 1 + isinstance(family, stats.rv_continuous)] + ("mean", "std") * (kind in BY_MOMENTS)
    frozen = family(**_numbers(_parameters(fields, shapes, further), family))
    with np.errstate(all="ignore"):
        if not np.isfinite(frozen.median()):
            raise InputError(f"{fields} are no parameters of {family.name}. See scipy.stats.{family.name} for them.")
    return frozen


def _mixture(fields: dict[str, Any]) -> Any:
    from scipy import stats

    listed, parts = fields["components"], []
    shares = np.array(weights := fields.get("weights", [1.0] * len(listed)))
    if len(shares) != len(listed) or not shares.any():
        raise InputError(f"'weights' is {weights}. Give one number for each of 'components', and not all 0.")
    for frozen in map(_frozen, listed):
        if not isinstance(family := getattr(stats, frozen.dist.name), stats.rv_continuous):
            raise InputError(f"SciPy mixes continuous distributions only, and {family.name} is none. Replace it.")
        names = [*(family.shapes.split(", ") if family.shapes else []), "loc", "scale"]
        own = dict(zip(names, frozen.args, strict=False)) | frozen.kwds
        loc, scale = own.pop("loc", 0.0), own.pop("scale", 1.0)
        try:
            parts.append(stats.make_distribution(family)(**own) * scale + loc)
        except NotImplementedError:
            raise InputError(f"SciPy cannot put {family.name} into a mixture. Choose another type.") from None
    return stats.Mixture(parts, weights=shares / shares.sum())


def read_distribution(name: str, value: Any) -> Any:
    place = f"[distributions] {name!r}"
    is_mixture = checked(Table, value, place).get("type") == "Mixture"
    fields = checked(schema.MixtureKeys, value, place) if is_mixture else value
    with within(place):
        return _mixture(fields) if is_mixture else _frozen(fields)
