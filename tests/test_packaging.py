import os
import subprocess
import sys

import pytest

from tests.helpers import ROOT

USE = """
import dpjax, dpjax.cli, dpjax.results.templating as templating
print(dpjax.__file__)
[templating._environment("dpjax.report").get_template(name) for name in ("report.html", "parts.html")]
assert dpjax.cli.main(["init", "study"]) == 0 == dpjax.cli.main(["check", "study"])
"""


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_package_runs_outside_the_checkout(source, tmp_path):
    def run(*arguments, **options):
        return subprocess.run(
            [sys.executable, *map(str, arguments)],
            cwd=tmp_path,
            check=True,
            stdout=subprocess.PIPE,
            text=True,
            **options,
        )

    offline = ["--no-deps", "--no-build-isolation", "--no-index"]
    if source == "wheel":
        run("-m", "pip", "wheel", *offline, ROOT)
        (package,) = tmp_path.glob("dpjax-*.whl")
    elif (ROOT / ".git").exists():
        package = f"git+{ROOT.as_uri()}"
    else:
        pytest.skip("needs a git checkout")
    site = tmp_path / "site"
    run("-m", "pip", "install", *offline, "--target", site, package)
    environment = os.environ | {"PYTHONPATH": str(site)}
    assert run("-c", USE, env=environment).stdout.startswith(str(site))
    assert run(site / "bin" / "dpjax", "--version", env=environment).stdout.startswith("dpjax ")
