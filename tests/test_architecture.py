"""The rules of docs/architecture.md."""

import ast
import dataclasses
import json
import sys
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dpjax
from dpjax.methods import registry
from dpjax.methods.interface import Method, Value
from dpjax.methods.scales import Scales
from dpjax.results.records import Distribution
from tests.helpers import ROOT

# A package imports only from those before it.
LAYERS = ["errors", "limits", "version", "support", "embeddings", "kernels", "simulator", "system", "results"]
LAYERS += ["solvers", "layers", "diagnostics", "surrogates", "methods", "bounds", "tuning", "design", "verification"]
LAYERS += ["planning", "questions", "problems", "files", "plots", "report", "cli"]
PACKAGE = ROOT / "dpjax"
SOURCES = {
    path.relative_to(PACKAGE): ast.parse(path.read_text())
    for path in [*PACKAGE.glob("*/**/*.py"), PACKAGE / "layers.py"]
}


def imports(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}".split(".") for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)


def test_imports_run_one_way():
    found = {
        (path, name[1]) for path, tree in SOURCES.items() for name in imports(tree) if name[0] == "dpjax" and name[1:]
    }
    assert len(found) > 100
    assert [
        (path, name) for path, name in found if LAYERS.index(name) > LAYERS.index(path.parts[0].removesuffix(".py"))
    ] == []
    # The package's own namespace would lead around the order.
    assert [path for path, tree in SOURCES.items() if ["dpjax"] in imports(tree) and path.parts[0] != "cli"] == []


def test_the_tests_are_laid_out_as_the_package_is_and_leave_the_benchmarks_alone():
    packages = {path.parent.name for path in PACKAGE.glob("*/__init__.py")}
    assert packages <= {path.parent.name for path in (ROOT / "tests").glob("*/test_*.py")}
    for path in [*(ROOT / "tests").rglob("*.py"), *(ROOT / "studies").glob("*.py")]:
        assert "benchmarks" not in [name[0] for name in imports(ast.parse(path.read_text()))], path


def test_only_the_system_package_uses_private_members_of_a_study(join):
    private = {name for name in dir(join) if name.startswith("_") and not name.endswith("__")}
    assert private
    for path, tree in SOURCES.items():
        members = (node for node in ast.walk(tree) if isinstance(node, ast.Attribute))
        used = {node.attr for node in members if ast.unparse(node.value) != "self"}
        assert path.parts[0] == "system" or not used & private, path


def test_no_caller_asks_which_method_it_holds():
    callers = {
        path: tree
        for path, tree in SOURCES.items()
        if path.parts[0] in ("tuning", "planning", "plots", "report", "cli")
    }
    callers |= {path: tree for path, tree in SOURCES.items() if path.stem in ("bounding", "objective", "verification")}
    for path, tree in callers.items():
        assert not [name for name in imports(tree) if name[1:2] == ["methods"] and name[2] in registry.METHODS], path
        compared = [part for node in ast.walk(tree) if isinstance(node, ast.Compare) for part in ast.walk(node)]
        assert not [part for part in compared if isinstance(part, ast.Constant) and part.value in registry.METHODS], (
            path
        )


class Bowl(Method):
    """No bound at all: a value whose minimum, 0.1, is known."""

    computation = 1
    captions = {"edges": "", "outputs": ""}

    def __init__(self, study, settings):
        super().__init__(study, settings)
        self.scales = dict.fromkeys(study.edges, Scales(*np.array([[0.0], [1.0], [-3.0], [3.0]])))
        self.tunable, self.floor = list(study.edges), 0.0
        self.coverage, self.reaching = dpjax.bound(study).coverage, study.simulation

    def value(self, logs):
        return 0.1 + 0.01 * jnp.sum((logs + 0.5) ** 2)

    def evaluate(self, log_scales, accuracy, with_gradient, memo=None):
        both = jax.value_and_grad(lambda scales: self.value(jnp.concatenate([scales[name] for name in self.tunable])))
        return Value(*both(dict(log_scales)), False, {})

    def describe(self, log_scales, reuse=None):
        edges = {name: self.edge_result(name, log_scales, bound=0.0, origin="field") for name in self.study.edges}
        return self.result(
            f_max=float(self.evaluate(log_scales, None, False).f_max),
            edges=edges,
            worst_case=(Distribution(("y",), np.zeros((1, 1)), np.ones(1)),),
            gap=0.0,
            breakdown=None,
            terms=(),
            assumptions=[],
            warnings=[],
            _certificates={},
        )

    def recheck(self, saved):
        return self.describe(self.saved_scales(saved))

    def findings(self):
        return []


@pytest.mark.slow
def test_one_class_and_one_registration_make_a_method(cli, folder, monkeypatch):
    monkeypatch.setitem(sys.modules, "dpjax.methods.bowl", types.SimpleNamespace(Bowl=Bowl))
    monkeypatch.setitem(registry.METHODS, "bowl", registry.Entry("a test", "bowl:Bowl"))
    (folder / "study.toml").write_text((folder / "study.toml").read_text().partition("[kernels]")[0])
    outputs = ["--save", folder / "r.json", "--report", folder / "r.html", "--checkpoint", folder / "c.npz"]
    status, out, _ = cli("tune", folder, "--method", "bowl", "--json", *outputs)
    assert status == 0
    assert json.loads(out)["f_max"] == pytest.approx(0.1, rel=0.01)
    assert cli("verify", folder, folder / "r.json")[0] == 0
    f_max = dpjax.Objective(dpjax.load_study(folder), method="bowl")
    assert jax.jit(jax.grad(f_max))(f_max.initial)["input->left"] == pytest.approx(0.03)
    with pytest.raises(dpjax.VerificationError, match="computation 2"):
        dpjax.verify(dataclasses.replace(dpjax.load_result(folder / "r.json"), computation=2), dpjax.load_study(folder))
    # A change of its numbers costs one raised version. Its results and checkpoints go on.
    monkeypatch.setattr(Bowl, "computation", 2)
    status, out, _ = cli("verify", folder, folder / "r.json")
    assert status == 0 and "an earlier computation gave" in out
    assert cli("tune", folder, "--method", "bowl", "--checkpoint", folder / "c.npz")[0] == 0
