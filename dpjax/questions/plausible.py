"""The plausible systems, for a question that only they can answer."""

from typing import Any

from dpjax.methods.interface import Settings, only_smooth
from dpjax.methods.registry import method_named, prepare
from dpjax.methods.smooth.method import Smooth
from dpjax.system.study import Study


def prepare_smooth(study: Study, settings: Settings, lack: str, **options: Any) -> Smooth:
    """Any other method stops, for that `lack`. Call it within `working_on`."""
    if method_named(settings.method) is not Smooth:
        raise only_smooth(settings.method, lack)
    method = prepare(study, settings, **options)
    assert isinstance(method, Smooth)
    return method
