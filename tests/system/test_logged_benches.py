"""A log's times, in every form that loggers and libraries give them."""

import h5py
import numpy as np
import pandas as pd
import polars as pl
import pytest

import dpjax
from dpjax import Component, Rows
from dpjax.files.source import Request, Source
from dpjax.files.tables import read_table
from dpjax.system.times import seconds

# Half a second apart, with a pause, and over the midnight from 5 to 6 June.
SECONDS = np.r_[0:10, 30:40] / 2
DURATIONS = pd.to_timedelta(SECONDS, "s")
MOMENTS = pd.Timestamp("2024-06-05 23:59:57") + DURATIONS
STATE = np.random.default_rng(0).normal(size=20).round(3)
FORMS = {
    "numbers": SECONDS,
    "date-times": MOMENTS,
    "with a time zone": MOMENTS.tz_localize("UTC"),
    "durations": DURATIONS,
    "Python's": DURATIONS.to_pytimedelta(),
    "ISO": [each.isoformat() + "+02:00" for each in MOMENTS],
    "German": MOMENTS.strftime("%d.%m.%Y %H:%M:%S,%f"),
    "American": MOMENTS.strftime("%m/%d/%Y %I:%M:%S.%f %p"),
    "a clock past 24 hours": [f"25:00:{each:04.1f}" for each in SECONDS],
    "minutes and seconds": [f"61:{each:04.1f}" for each in SECONDS],
    "with a unit": [f"{1000 * each:g} ms" for each in SECONDS],
}


def study(first, second=None):
    parts = [Component("one", ["x", "u"], "x_next", Rows(first, time="t"))]
    feedback = {"x": "x_next"}
    if second is not None:
        parts.append(Component("two", ["w", "x"], "w_next", Rows(second, time="t")))
        feedback["w"] = "w_next"
    loop, runs = dpjax.Loop(feedback, dict.fromkeys(feedback, 0.0), 3), ["x", "u", "w", "x_next", "w_next"]
    failure = dpjax.Failure(parts[-1].outputs[0], above=1)
    return dpjax.Study(parts, failure, simulation=dict.fromkeys(runs, STATE), field={"u": STATE}, loop=loop)


def log(times):
    return {"t": times, "x": STATE, "u": -STATE, "w": STATE}


@pytest.mark.parametrize("form", FORMS)
def test_any_form_of_time_pairs_the_same_rows(form):
    assert study(log(FORMS[form])).pairings["one"] == (0.5, 18, 2)


@pytest.mark.parametrize(
    "frame",
    [
        pd.DataFrame(log(MOMENTS)).set_index("t"),
        pl.DataFrame(log(MOMENTS.to_numpy())),
        pl.DataFrame(log(DURATIONS.to_numpy())),
    ],
)
def test_so_does_a_frame_or_its_index(frame):
    assert study(frame).hashes() == study(log(SECONDS)).hashes()


def hdf5(frame, path):
    with h5py.File(path, "w") as file:
        file["x"], file["t"] = frame["x"], frame["t"].astype(str).to_numpy("S")


WRITERS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "parquet": lambda frame, path: frame.set_index("t").to_parquet(path),
    "npz": lambda frame, path: np.savez(
        path,
        **{
            name: np.array(frame[name].to_numpy().tolist() if frame[name].dtype.kind == "O" else frame[name])
            for name in frame
        },
    ),
    "h5": hdf5,
}


@pytest.mark.parametrize("suffix", WRITERS)
@pytest.mark.parametrize("form", ["date-times", "durations", "German"])
def test_so_does_every_kind_of_file(form, suffix, tmp_path):
    frame = pd.DataFrame(log(FORMS[form]))
    if (form, suffix) == ("durations", "xlsx"):  # pandas would write fractions of a day
        frame["t"] = [each.time() for each in pd.Timestamp(0) + DURATIONS]
    WRITERS[suffix](frame, tmp_path / f"log.{suffix}")
    table = read_table(Source(tmp_path / f"log.{suffix}"), Request(["t", "x"], ["x"], (), 99, time="t")).columns
    assert table["t"][:, 0] == pytest.approx(SECONDS, abs=1e-3) and table["x"][:, 0].tolist() == STATE.tolist()


def test_a_study_file_reads_date_times(tmp_path):
    pd.DataFrame(log(MOMENTS) | {"x_next": STATE}).to_csv(tmp_path / "log.csv", index=False)
    lines = ["format = 1", 'field = "log.csv"', 'simulation = "log.csv"', 'failure = { signal = "x_next", above = 1 }']
    lines += ['loop = { feedback = { x = "x_next" }, start = { x = 0 }, steps = 3 }', "[components.one]"]
    lines += ['inputs = ["x", "u"]', 'outputs = ["x_next"]', 'data = { path = "log.csv", time = "t" }']
    (tmp_path / "study.toml").write_text("\n".join(lines))
    assert dpjax.load_study(tmp_path).pairings["one"] == (0.5, 18, 2)


def test_an_index_that_parquet_only_describes_is_a_column(tmp_path):
    pd.DataFrame({"x": STATE[:3]}, pd.RangeIndex(5, 11, 2, name="t")).to_parquet(tmp_path / "log.parquet")
    assert read_table(Source(tmp_path / "log.parquet"), Request(["t"], [], (), 9)).columns["t"].tolist() == [
        [5],
        [7],
        [9],
    ]


@pytest.mark.parametrize("cell", ["", "pause", None])
def test_a_cell_that_is_no_time_is_named(cell):
    times = [str(each) for each in MOMENTS]
    with pytest.raises(dpjax.InputError, match="row 4, column 't'.* is no time"):
        study(log([*times[:3], cell, *times[4:]]))


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["0 s", "0,5 s", "1 s", "1,5 s"], [0, 0.5, 1, 1.5]),
        (["00:00", "00:00.5", "00:01", "01:01.5"], [0, 0.5, 1, 61.5]),
        (["08:00", "08:01"], [0, 60]),
        (["2024-01-05", "2024-02-05"], [0, 31 * 86_400]),
        (["01.01.2024", "01.02.2024"], [0, 31 * 86_400]),
        (["12/05/2024 23:59:59", "13/05/2024 00:00:00"], [0, 1]),
        (["05/12/2024 23:59:59", "05/13/2024 00:00:00"], [0, 1]),
    ],
)
def test_a_column_has_one_notation(cells, expected):
    assert seconds(cells, "t", "log").tolist() == expected


def test_two_logs_in_one_loop_must_step_alike():
    same = study(log(SECONDS), log(MOMENTS))
    for make in (
        lambda: study(log(SECONDS), log(10 * SECONDS)),
        lambda: same.with_data("two", Rows(log(10 * SECONDS), time="t")),
    ):
        with pytest.raises(dpjax.InputError, match="different intervals: 0.5 for 'one', 5 for 'two'|5 for 'two', 0.5"):
            make()
