"""An entry under [distributions] in a study file."""

import math
from typing import Any

import numpy as np

from dpjax.errors import InputError, choice, finite_number
from dpjax.files.sections import section_of, within
from dpjax.system.distributions import BY_MOMENTS, distribution


def _numbers(fields: dict[str, Any], truncated: bool) -> dict[str, float]:
    """Where a distribution is cut off may be infinite."""
    limits = ("a", "b") * truncated
    return {
        key: each if key in limits and each in (-math.inf, math.inf) else finite_number(each, repr(key))
        for key, each in fields.items()
    }


def _frozen(value: Any) -> Any:
    from scipy import stats

    fields = dict(section_of(value, "it", ("type",)))
    known = [key for key in stats.__all__ if isinstance(getattr(stats, key), stats.rv_continuous | stats.rv_discrete)]
    kind = choice(fields.pop("type"), [*known, "Normal"], "distribution of scipy.stats")
    if kind == "Normal":
        section_of(fields, "its parameters", (), ("mu", "sigma", "mean", "std"))
        if not {"mean", "std"} & set(fields):
            fields = {"loc": fields.get("mu", 0.0), "scale": fields.get("sigma", 1.0)}
        kind = "norm"
    if {"mean", "std"} & set(fields):
        return distribution(kind, **section_of(fields, "its parameters", ("mean", "std"), ()))
    family = getattr(stats, kind)
    shapes = family.shapes.split(", ") if family.shapes else []
    further = ("loc", "scale")[: 1 + isinstance(family, stats.rv_continuous)] + ("mean", "std") * (kind in BY_MOMENTS)
    section_of(fields, "its parameters", (), (*shapes, *further))
    frozen = family(**_numbers(section_of(fields, "its parameters", shapes), kind.startswith("trunc")))
    with np.errstate(all="ignore"):
        if not np.isfinite(frozen.median()):
            raise InputError(f"{fields} are no parameters of {family.name}. See scipy.stats.{family.name} for them.")
    return frozen


def _mixture(fields: dict[str, Any]) -> Any:
    from scipy import stats

    listed, parts = fields["components"], []
    weights = fields.get("weights", [1.0] * len(listed) if isinstance(listed, list) else None)
    if not (isinstance(listed, list) and isinstance(weights, list) and len(listed) == len(weights) > 0):
        raise InputError(
            "give 'components' as a list of distributions, and 'weights' as a list of one number for each."
        )
    shares = np.array([finite_number(each, "one of 'weights'") for each in weights])
    if shares.min() < 0 or not shares.any():
        raise InputError(f"'weights' is {weights}. Give numbers of 0 or more, and not all 0.")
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
    mixed = section_of(value, place, ("type",))["type"] == "Mixture"
    with within(place):
        return _mixture(section_of(value, place, ("type", "components"), ("weights",))) if mixed else _frozen(value)
