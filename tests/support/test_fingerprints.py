"""A fingerprint changes with all that a function does, and with nothing else."""

import importlib
import subprocess
import sys
import threading

import pytest

from dpjax.support.fingerprints import fingerprint

SOURCE = """
import dataclasses, functools
import jax, numpy as np
import gains

LIMIT, TABLE = 5, np.arange(4.0)

def clipped(x):
    return np.minimum(x, LIMIT)

def plain(x, offset=0.25):
    from gains import LATE
    return clipped(x) * gains.GAIN + TABLE[1] + offset + LATE

class Jitted:
    @functools.partial(jax.jit, static_argnums=0)
    def __call__(self, x):
        return x / 11 + getattr(gains, "NAMED")

CAPPED = functools.update_wrapper(functools.partial(plain, offset=13), plain)

@dataclasses.dataclass
class Part:
    scale: float
    def inner(self, x):
        return plain(x) - 7 + Jitted()(x) + CAPPED(x)
    def __call__(self, x):
        return self.scale * self.inner(x) * gains.OTHER * ("a" in {"a", "b", "c"})

def closed(factor):
    return lambda x: factor * Part(1.5)(x)

model = functools.partial(jax.jit(jax.vmap(closed(8))))
"""
GAINS = "GAIN, LATE, OTHER = 2, 3, 4; NAMED = 17"


@pytest.fixture
def taken(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def take(old="", new=""):
        for name, text in (("gains", GAINS), ("own_models", SOURCE)):
            (tmp_path / f"{name}.py").write_text(text.replace(old, new))
            sys.modules.pop(name, None)
        importlib.invalidate_caches()
        return fingerprint(importlib.import_module("own_models").model)

    yield take
    for name in ("gains", "own_models"):
        sys.modules.pop(name, None)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("np.minimum", "np.maximum"),
        ("= 5,", "= 6,"),
        ("4.0", "5.0"),
        ("0.25", "0.5"),
        ("- 7", "+ 7"),
        ("1.5", "2.5"),
        ("/ 11", "/ 12"),
        ("=13", "=14"),
        ("= 17", "= 18"),
        ("closed(8)", "closed(9)"),
        ("2, 3, 4", "0, 3, 4"),
        ("2, 3, 4", "2, 0, 4"),
        ("2, 3, 4", "2, 3, 0"),
    ],
)
def test_an_edit_anywhere_in_an_imported_model_shows(taken, old, new):
    assert None is not taken() != taken(old, new) is not None


def test_a_comment_or_a_use_does_not(taken):
    first = taken("def clipped", "# a comment\n\ndef clipped")
    sys.modules["own_models"].closed(8)(1.0)
    assert first == fingerprint(sys.modules["own_models"].model) == taken()


def test_a_notebook_gives_the_same_one_after_a_restart(tmp_path):
    """Its cells have new file names then, and its sets another order."""
    (tmp_path / "gains.py").write_text(GAINS)

    def in_a_new_process(seed):
        script = f"exec(compile({SOURCE!r}, 'cell{seed}', 'exec'))\n"
        script += "from dpjax.support.fingerprints import fingerprint; print(fingerprint(model))"
        environment = {"PYTHONHASHSEED": seed, "PYTHONPATH": str(tmp_path)}
        return subprocess.check_output([sys.executable, "-c", script], env=environment).strip()

    assert len(first := in_a_new_process("1")) == 64 and first == in_a_new_process("2")


def test_another_version_of_a_library_that_it_uses_shows(taken, monkeypatch):
    before = taken()
    monkeypatch.setattr("importlib.metadata.version", lambda name: "99")
    assert taken() != before


def test_what_cannot_be_pickled_has_none():
    lock = threading.Lock()
    assert fingerprint(lambda: lock) is None
