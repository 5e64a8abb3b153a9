"""MATLAB, HDF5, TDMS and MDF files, as their own libraries write them."""

import sys

import asammdf
import h5py
import hdf5storage
import nptdms
import numpy as np
import pytest
from scipy.io import savemat

from dpjax import InputError
from dpjax.files.source import Request, Source
from dpjax.files.tables import read_table, survey
from tests.test_tables import read

WANTED = {"load": [60.5, 43.25, 51.0], "temp": [90.5, 74.0, 82.0]}
ARRAYS = {name: np.array(values) for name, values in WANTED.items()}


def write_hdf5(path, sections):
    with h5py.File(path, "w") as file:
        for section, (times, channels) in sections.items():
            for name, values in ({"time": times} | channels).items():
                file.create_dataset(f"{section}/{name}", data=values, compression="gzip").attrs["units"] = "kW" * (
                    name == "load"
                )


def write_tdms(path, sections):
    with nptdms.TdmsWriter(path) as file:
        for section, (times, channels) in sections.items():
            waveform = {"wf_start_offset": float(times[0]), "wf_increment": float(times[1] - times[0])}
            file.write_segment(
                [
                    nptdms.ChannelObject(section, name, values, waveform | {"unit_string": "kW" * (name == "load")})
                    for name, values in channels.items()
                ]
            )


def write_mdf(path, sections, **options):
    with asammdf.MDF(version="4.10") as file:
        for section, (times, channels) in sections.items():
            file.append(
                [
                    asammdf.Signal(values, times, "kW" * (name == "load"), name, **options)
                    for name, values in channels.items()
                ],
                acq_name=section,
            )
        file.save(path.with_suffix(".mf4"), overwrite=True, compression=2).rename(path)


def as_structs(sections):
    return {section: {"time": times} | channels for section, (times, channels) in sections.items()}


WRITERS = {
    "hdf5": write_hdf5,
    "tdms": write_tdms,
    "mdf": write_mdf,
    "mat": lambda path, sections: savemat(path, as_structs(sections), appendmat=False, do_compression=True),
    "mat 7.3": lambda path, sections: hdf5storage.savemat(
        str(path), as_structs(sections), appendmat=False, store_python_metadata=False
    ),
}
TIMES = np.arange(3.0)


@pytest.fixture(params=WRITERS)
def written(request, tmp_path):
    def write(**sections):
        WRITERS[request.param](tmp_path / "t.bin", sections)
        return tmp_path / "t.bin"

    return write


def test_channels_are_read_by_name_or_through_columns(written):
    path = written(rig=(TIMES, ARRAYS))
    assert read(path, list(WANTED)) == WANTED
    assert read(path, ["power"], columns={"rig/load": "power"}) == {"power": WANTED["load"]}
    assert next(iter(survey(path).values()))["temp"] == WANTED["temp"]
    with pytest.raises(InputError, match="Did you mean 'temp'"):
        read(path, ["tmp"])


def test_a_channel_in_two_sections_is_not_guessed(written):
    path = written(first=(TIMES, {"load": 2 * ARRAYS["load"]}), second=(TIMES, ARRAYS))
    with pytest.raises(InputError, match="'first/load', 'second/load'"):
        read(path, ["load"])
    assert read(path, list(WANTED), section="second") == WANTED


@pytest.mark.parametrize("times", [TIMES + 0.5, 2 * TIMES, np.arange(5) / 2], ids=["offset", "rate", "length"])
def test_different_time_bases_are_never_aligned_silently(written, times):
    with pytest.raises(InputError, match="different time bases"):
        read(written(slow=(TIMES, {"load": ARRAYS["load"]}), fast=(times, {"temp": times})), list(WANTED))


def test_align_holds_each_channel_at_the_times_of_one(written):
    times, notes = 0.25 + np.arange(5) / 2, []
    path = written(slow=(TIMES, {"load": ARRAYS["load"]}), fast=(times, {"temp": times}))
    assert read(path, list(WANTED), notes, align="load") == {"load": WANTED["load"][1:], "temp": [0.75, 1.75]}
    assert "1 of its 3 samples" in notes[0]


def test_a_file_that_is_cut_off_is_bad_input(written):
    path = written(rig=(np.arange(50.0), {"load": np.random.default_rng(0).random(50)}))
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    with pytest.raises(InputError, match="t.bin"):
        read(path, ["load"])


@pytest.mark.parametrize("kind", ["hdf5", "tdms", "mdf"])
def test_units_are_read_and_a_missing_extra_gives_its_command(kind, tmp_path, monkeypatch):
    WRITERS[kind](tmp_path / "t.bin", {"rig": (TIMES, ARRAYS)})
    assert read_table(Source(tmp_path / "t.bin"), Request(list(WANTED), (), (), 9)).units == {"load": "kW"}
    monkeypatch.setitem(sys.modules, {"hdf5": "h5py", "tdms": "nptdms", "mdf": "asammdf"}[kind], None)
    with pytest.raises(InputError, match=rf"pip install '.\[{kind}\]'"):
        read(tmp_path / "t.bin", ["load"])


def test_a_sample_marked_invalid_is_neither_dropped_nor_used(tmp_path):
    write_mdf(tmp_path / "t.bin", {"rig": (TIMES, ARRAYS)}, invalidation_bits=np.array([False, True, False]))
    with h5py.File(tmp_path / "t.h5", "w") as file:
        file.create_dataset("load", data=ARRAYS["load"]).attrs["_FillValue"] = 43.25
    for name in ("t.bin", "t.h5"):
        with pytest.raises(InputError, match="row 2, column 'load'"):
            read(tmp_path / name, ["load"])


@pytest.mark.parametrize("version", ["4", "5", "7.3"])
def test_matlab_columns_rows_and_matrices(tmp_path, version):
    def save(variables):
        (tmp_path / "t.mat").unlink(missing_ok=True)
        if version == "7.3":
            hdf5storage.savemat(str(tmp_path / "t.mat"), variables, store_python_metadata=False)
        else:
            savemat(tmp_path / "t.mat", variables, format=version)
        return tmp_path / "t.mat"

    assert read(save({"load": ARRAYS["load"][None], "temp": ARRAYS["temp"][:, None]}), list(WANTED)) == WANTED
    assert read(save({"data": np.column_stack(list(ARRAYS.values()))}), list(WANTED), columns=list(WANTED)) == WANTED


def test_only_the_needed_datasets_are_unpacked(tmp_path):
    with h5py.File(tmp_path / "t.h5", "w") as file:
        file["load"] = ARRAYS["load"]
        file.create_dataset("video", (3, 10**10), "f8", chunks=(1, 1000))
    assert read(tmp_path / "t.h5", ["load"]) == {"load": WANTED["load"]}
    with pytest.raises(InputError, match="unpacks to over"):
        read(tmp_path / "t.h5", ["video"])
