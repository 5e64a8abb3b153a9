"""MATLAB, HDF5, TDMS and MDF files, as their own libraries write them."""

import gc
import logging
import struct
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
from tests.files.test_tables import read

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


@pytest.mark.parametrize("kind", [np.float64, np.float32])
@pytest.mark.parametrize("slow", ["load", "temp"])
def test_align_is_not_thrown_by_rounding(written, kind, slow):
    """0.3 × 3 is below 0.1 × 9 in floating point."""
    sections = {
        name: (np.arange(600 // every) * kind(0.1 * every), {name: np.arange(0.0, 600, every)})
        for name, every in zip(WANTED, (3, 1) if slow == "load" else (1, 3), strict=True)
    }
    found = read(written(**sections), list(WANTED), most_rows=600, align="load")
    assert found["temp"] == [3 * (each // 3) for each in found["load"]] and found["load"][-1] == 597


def test_fast_waveforms_are_aligned_by_their_start_times(tmp_path):
    def channel(name, late):
        start = np.datetime64("2025-02-03T09:15:00", "us") + late
        return nptdms.ChannelObject(name, name, np.arange(late, 50.0), {"wf_start_time": start, "wf_increment": 1e-6})

    with nptdms.TdmsWriter(tmp_path / "t.tdms") as file:
        file.write_segment([channel("load", 0), channel("temp", 7)])
    assert read(tmp_path / "t.tdms", list(WANTED), align="load") == dict.fromkeys(WANTED, list(range(7, 50)))


@pytest.mark.parametrize("name", ["T [degC]", "t (K)", "T"])
def test_a_temperature_is_never_taken_for_time(tmp_path, name):
    with h5py.File(tmp_path / "t.h5", "w") as file:
        file.update({f"a/{name}": TIMES, "a/load": ARRAYS["load"], "b/time": TIMES + 0.5, "b/temp": ARRAYS["temp"]})
    with pytest.raises(InputError, match="some have none"):
        read(tmp_path / "t.h5", list(WANTED), align="load")


def test_time_is_never_taken_for_a_temperature_or_for_time_in_another_unit(tmp_path):
    with h5py.File(tmp_path / "t.h5", "w") as file:
        file.update({"a/t [ms]": TIMES, "a/load": ARRAYS["load"], "b/T [s]": TIMES, "b/temp": ARRAYS["temp"]})
    with pytest.raises(InputError, match="no column 'T'"):
        read(tmp_path / "t.h5", ["T"], section="a")
    with pytest.raises(InputError, match="a/load over ms, b/temp over s"):
        read(tmp_path / "t.h5", list(WANTED))


def mdf_of(path, *groups, change=lambda file: None):
    with asammdf.MDF(version="4.10") as file:
        for signals in groups:
            file.append(signals, acq_name="CAN")
        change(file)
        return file.save(path / "t.mf4", overwrite=True)


def signal(name, values=None, **more):
    return asammdf.Signal(ARRAYS[name] if values is None else np.array(values), TIMES, name=name, **more)


@pytest.mark.parametrize("options", [{}, {"align": "load"}])
def test_an_angle_is_no_time(tmp_path, options):
    crank = signal("load", master_metadata=("crank", 2), flags=asammdf.Signal.Flags.no_flags)
    with pytest.raises(InputError, match="load over angle, CAN#2/temp over s"):
        read(mdf_of(tmp_path, [crank], [signal("temp")]), list(WANTED), **options)
    assert read(tmp_path / "t.mf4", ["load", "crank"]) == {"load": WANTED["load"], "crank": [0, 1, 2]}


def test_a_channel_that_is_marked_all_invalid_has_no_readings(tmp_path):
    def mark(file):
        file.groups[0].channels[1].flags |= 1

    with pytest.raises(InputError, match="row 1, column 'load'"):
        read(mdf_of(tmp_path, [signal("load"), signal("temp")], change=mark), list(WANTED))


def test_groups_and_channels_of_one_name_can_be_picked(tmp_path):
    twice = [signal("speed", [1, 2, 3]), signal("speed", [4, 5, 6])]
    path = mdf_of(tmp_path, [signal("load"), signal("temp")], [signal("load", [7, 8, 9]), *twice])
    with pytest.raises(InputError, match='section = "CAN#1"'):
        read(path, list(WANTED), section="CAN")
    assert read(path, list(WANTED), section="CAN#1") == WANTED
    mapped = {"CAN#2/load": "x", "speed#2": "y", "CAN/temp": "z"}
    assert read(path, list("xyz"), columns=mapped) == {"x": [7, 8, 9], "y": [4, 5, 6], "z": WANTED["temp"]}


def test_values_with_texts_are_their_stored_numbers_unless_they_mean_no_reading(tmp_path):
    def gears(values, **more):
        texts = {"val_0": 1, "text_0": "low", "val_1": 2, "text_1": "high", "val_2": 7, "text_2": "SNA"}
        return mdf_of(tmp_path, [signal("gear", np.array(values, "u1"), conversion=texts | more)])

    assert read(path := gears([2, 1, 2]), ["gear"], notes := []) == {"gear": [2, 1, 2]}
    assert "1 is low and 2 is high" in notes[0]
    as_levels = read_table(Source(path), Request(["gear"], (), ["gear"], 9)).columns["gear"]
    assert as_levels[:, 0].tolist() == ["high", "low", "high"]
    for more, values in (({}, [1, 7, 2]), ({}, [40, 2, 41]), ({"default_addr": {"a": 0.5, "b": 0}}, [40, 2, 41])):
        with pytest.raises(InputError, match="row 2, column 'gear'"):
            read(gears(values, **more), ["gear"])


@pytest.mark.parametrize("version", ["3.30", "4.10"])
def test_a_damaged_mdf_file_is_refused_or_right_and_its_library_is_silent(tmp_path, capfd, monkeypatch, version):
    with asammdf.MDF(version=version) as file:
        file.append([signal("load", np.array([2, 4, 6], "u1"), conversion={"a": 0.5, "b": 0})])
        path = file.save(tmp_path / "t.mdf")
    whole, unraisable, refused = path.read_bytes(), [], 0
    monkeypatch.setattr(sys, "unraisablehook", unraisable.append)
    spoilt = [whole.replace(b"##CC", b"##XX")] * (version == "4.10")
    for content in (*(whole[: len(whole) * part // 8] for part in range(1, 8)), whole[:-9], *spoilt):
        path.write_bytes(content)
        try:
            assert read(path, ["load"]) == {"load": [1, 2, 3]}
        except InputError:
            refused += 1
    gc.collect()
    assert refused > 5 and not unraisable and capfd.readouterr() == ("", "")


@pytest.mark.parametrize("silenced", [logging.NOTSET, logging.CRITICAL])
def test_no_warning_of_a_library_passes_unheard(tmp_path, capfd, silenced):
    scale = {"NI_Number_Of_Scales": 1, "NI_Scale[0]_Scale_Type": "Reciprocal"}
    with nptdms.TdmsWriter(path := tmp_path / "t.tdms") as file:
        load = nptdms.ChannelObject("rig", "load", ARRAYS["load"], {"operator": "M?ller"})
        file.write_segment([load, nptdms.ChannelObject("rig", "temp", 1 / ARRAYS["temp"], scale)])
    path.write_bytes(path.read_bytes().replace(b"M?ller", "Müller".encode("cp1252")))
    logging.disable(silenced)
    try:
        with pytest.raises(InputError, match="'rig/temp' cannot be read as it was meant .*Reciprocal"):
            read(path, list(WANTED))
        assert read(path, ["load"], notes := []) == {"load": WANTED["load"]} and "Error decoding" in notes[0]
        assert logging.root.manager.disable == silenced and not capfd.readouterr().err
    finally:
        logging.disable(logging.NOTSET)


def test_no_segment_of_a_tdms_file_is_lost_to_its_index_or_to_a_cut(tmp_path):
    def write(segments):
        with nptdms.TdmsWriter(str(path), index_file=True) as file:
            for _ in range(segments):
                file.write_segment([nptdms.ChannelObject("rig", "load", ARRAYS["load"])])
        return path.read_bytes(), index.read_bytes()

    path, index = tmp_path / "t.tdms", tmp_path / "t.tdms_index"
    (first, stale), (both, current) = write(1), write(2)
    index.write_bytes(stale)
    assert read(path, ["load"]) == {"load": 2 * WANTED["load"]}
    for end in range(len(first), len(both)):
        path.write_bytes(both[:end])
        index.write_bytes(current if end == len(first) else stale)
        with pytest.raises(InputError, match="cut off"):
            read(path, ["load"])


def test_chunks_that_were_never_written_are_no_rows(tmp_path):
    with h5py.File(tmp_path / "t.h5", "w") as file:
        file.create_dataset("load", (30,), "f8", chunks=(10,))[:20] = 5.0
        file.create_dataset("temp", (30,), "f8", chunks=(7,))[:] = 0.0
        file.create_dataset("flow", (30,), "f8", chunks=(30,), fillvalue=-1)[:20] = 5.0
    with pytest.raises(InputError, match="1 of the 3 chunks"):
        read(tmp_path / "t.h5", ["load"])
    with pytest.raises(InputError, match="row 21"):
        read(tmp_path / "t.h5", ["flow"])
    failed = read_table(Source(tmp_path / "t.h5"), Request(["flow"], (), (), 30, failed_values=[-1])).columns["flow"]
    assert failed[:, 0].tolist() == [5] * 20 + [-1] * 10
    assert read(tmp_path / "t.h5", ["temp"]) == {"temp": [0] * 30}


@pytest.mark.parametrize(
    ("stored", "marks", "first"),
    [
        (np.array([5.0, 12.0]), {"valid_range": [0.0, 10.0]}, 5),
        (np.array([0.1, 0.2], "f4"), {"valid_max": 0.1}, 0.1),
        (np.array([5, -1], "i2"), {"valid_min": np.int16(0)}, 5),
        (np.array([50, 120], "i2"), {"valid_range": np.array([0, 100], "i2"), "scale_factor": 0.01}, 0.5),
        (np.array([50, 120], "i2"), {"valid_range": np.array([0, 0.5], "f4"), "scale_factor": 0.01}, 0.5),
        (np.array([-56, -1], "i1"), {"valid_range": np.array([0, -2], "i1"), "_Unsigned": "true"}, 200),
    ],
)
def test_a_value_outside_its_valid_range_is_no_reading(tmp_path, stored, marks, first):
    with h5py.File(tmp_path / "t.nc", "w") as file:
        file.create_dataset("load", data=stored).attrs.update(marks)
        file.create_dataset("temp", data=stored[:1]).attrs.update(marks)
    assert read(tmp_path / "t.nc", ["temp"])["temp"] == pytest.approx([first])
    with pytest.raises(InputError, match="row 2, column 'load'"):
        read(tmp_path / "t.nc", ["load"])


def matlab_object(name):
    """As MATLAB stores a string, a datetime or a table."""

    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    def matrix(kind, *parts):
        return element(14, element(6, struct.pack("<II", kind, 0)) + b"".join(parts))

    handle = matrix(13, element(5, struct.pack("<ii", 6, 1)), element(1, b""), element(6, bytes(24)))
    return matrix(17, element(1, name), element(1, b"MCOS"), element(1, b"table"), handle)


@pytest.mark.parametrize("version", ["5", "compressed", "7.3"])
def test_a_matlab_object_matters_only_where_a_column_is_missing(tmp_path, version):
    if version == "7.3":
        hdf5storage.savemat(str(path := tmp_path / "t.mat"), ARRAYS, store_python_metadata=False)
        with h5py.File(path, "a") as file:
            file.create_dataset("runs", data=np.ones((1, 6), "u4")).attrs.update(MATLAB_object_decode=3)
    else:
        savemat(path := tmp_path / "t.mat", ARRAYS, do_compression=version != "5")
        path.write_bytes(path.read_bytes()[:128] + matlab_object(b"runs") + path.read_bytes()[128:])
    assert read(path, list(WANTED)) == WANTED
    for name in ("speed", "runs"):
        with pytest.raises(InputError, match="'runs' is a MATLAB object.*table2struct"):
            read(path, [name])


@pytest.mark.parametrize("version", ["5", "7.3"])
def test_simulinks_structures_give_each_signal_its_label(tmp_path, version):
    def structure(times, *signals):
        members = np.zeros((1, len(signals)), [("values", object), ("dimensions", object), ("label", object)])
        members[0] = [(np.array(values, float)[:, None], 1.0, label) for label, values in signals]
        return {"time": times, "signals": members}

    scope = structure(TIMES[:, None], ("load", WANTED["load"]), ("<temp>", WANTED["temp"]), ("", [7, 8, 9]))
    variables = {"scope": scope, "flow": structure(TIMES[:, None] + 0.5, ("", [1, 2, 3]))}
    if version == "5":
        savemat(tmp_path / "t.mat", variables)
    else:
        hdf5storage.savemat(str(tmp_path / "t.mat"), variables, store_python_metadata=False)
    assert read(tmp_path / "t.mat", [*WANTED, "signal3"]) == WANTED | {"signal3": [7, 8, 9]}
    assert read(tmp_path / "t.mat", ["load", "flow"], align="load") == {"load": WANTED["load"][1:], "flow": [1, 2]}
