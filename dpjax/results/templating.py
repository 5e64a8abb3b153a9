"""HTML from templates. Every value is escaped."""

import functools
from typing import Any

import jinja2

from dpjax.results import wording


@functools.cache
def _environment(package: str) -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.ChoiceLoader([jinja2.PackageLoader(package), jinja2.PackageLoader("dpjax.results")]),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals["wording"] = wording
    environment.filters["percent"] = wording.share
    return environment


def render(package: str, template: str, **values: Any) -> str:
    """A template from that package's folder `templates`. It may import those of results."""
    return _environment(package).get_template(template).render(**values)
