"""HTML from templates. Every value is escaped."""

from typing import Any

import jinja2

from dpjax.report import wording

_ENVIRONMENT = jinja2.Environment(
    loader=jinja2.PackageLoader("dpjax.report"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_ENVIRONMENT.globals["wording"] = wording
_ENVIRONMENT.filters["percent"] = "{:.1%}".format


def render(template: str, **values: Any) -> str:
    return _ENVIRONMENT.get_template(template).render(**values)
