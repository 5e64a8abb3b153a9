"""What shows only in a whole study file: levels across tables, links, and models that start processes."""

import h5py
import numpy as np
import pytest

import dpjax
from tests.files.test_tables import read

MODES = ["город", "трасса"]
STUDY = """format = 1
categorical = ["mode"]
simulation = "simulation.csv"
field = "field.csv"
failure = { signal = "y", above = 1 }
[components.unit]
inputs = ["x", "mode"]
outputs = ["y"]
data = { path = "bench.csv" }
"""


def with_modes(folder, modes=MODES, stated="", **encodings):
    text = "x,mode,y\n" + "".join(f"{row},{modes[row % 2]},{row / 2}\n" for row in range(8))
    for name in ("simulation", "field", "bench"):
        (folder / f"{name}.csv").write_bytes(text.encode(encodings.get(name, "utf-8")))
    (folder / "study.toml").write_text(STUDY.replace('"bench.csv"', f'"bench.csv"{stated}'))
    return dpjax.load_study(folder)


@pytest.mark.parametrize("tables", [["bench"], ["bench", "field"]])
def test_a_garbled_level_stops_and_names_the_key(tmp_path, tables):
    with pytest.raises(dpjax.InputError, match=r"csv: the level 'ãîðîä' of 'mode' matches no other.*encoding = "):
        with_modes(tmp_path, **dict.fromkeys(tables, "cp1251"))


def test_the_key_mends_it_and_windows_1252_needs_none(tmp_path):
    assert (
        with_modes(tmp_path, stated=', encoding = "cp1251"', bench="cp1251").hashes() == with_modes(tmp_path).hashes()
    )
    german = ["Süd", "Höhe"]
    assert (
        with_modes(tmp_path, german, bench="cp1252", field="utf-16").hashes() == with_modes(tmp_path, german).hashes()
    )


@pytest.mark.parametrize(
    ("encoding", "words"), [("cp125", "no encoding"), ("hex", "no encoding"), ("ascii", "no other")]
)
def test_a_wrong_encoding_is_named(tmp_path, encoding, words):
    with pytest.raises(dpjax.InputError, match=words):
        with_modes(tmp_path, stated=f', encoding = "{encoding}"', bench="cp1251")


def test_hdf5_links_are_followed_within_the_file(tmp_path):
    with h5py.File(tmp_path / "other.h5", "w") as file:
        file["z"] = np.ones(3)
    with h5py.File(path := tmp_path / "linked.h5", "w") as file:
        file["rig/source/value"], file["rig/meter/y"] = np.arange(3.0), 2 * np.arange(3.0)
        file["plot/x"], file["plot/y"] = file["rig/source/value"], h5py.SoftLink("/rig/meter/y")
        file["view"], file["plot/up"] = h5py.SoftLink("/plot"), file["/"]
        file["plot/lost"], file["plot/self"] = h5py.SoftLink("/nowhere"), h5py.SoftLink("/plot/self")
        file["plot/z"] = h5py.ExternalLink("other.h5", "z")
    for section in ("plot", "view", None):
        assert read(path, "xy", section=section) == {"x": [0, 1, 2], "y": [0, 2, 4]}
    with pytest.raises(dpjax.InputError, match="link to the file 'other.h5'"):
        read(path, "z", section="plot")


POOLED = """
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
import numpy as np
import beside_the_model

def doubled(x):
    return 2 * x

def model(x):
    with ProcessPoolExecutor(1, multiprocessing.get_context("{method}")) as pool:
        return np.array(list(pool.map(beside_the_model.raised, pool.map(doubled, x))))
"""


@pytest.mark.parametrize("method", ["spawn", "forkserver"])
def test_a_model_may_start_a_pool_of_new_processes(tmp_path, method):
    (tmp_path / "models.py").write_text(POOLED.format(method=method))
    (tmp_path / "beside_the_model.py").write_text("def raised(x):\n    return x + 1\n")
    (tmp_path / "field.csv").write_text("x\n1\n2\n")
    lines = ["format = 1", 'field = "field.csv"', 'failure = { signal = "y", above = 9 }', "[components.unit]"]
    lines += [
        'inputs = ["x"]',
        'outputs = ["y"]',
        "exact = true",
        'model = { python = "models.py", function = "model" }',
    ]
    (tmp_path / "study.toml").write_text("\n".join(lines))
    assert dpjax.load_study(tmp_path, run_models=True).simulation["y"].tolist() == [[3], [5]]
