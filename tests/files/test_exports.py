"""Files as loggers, spreadsheets and simulators write them: read rightly, or refused for the real cause."""

import contextlib
import io
import re
import shutil
import zipfile

import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings, strategies as st

import dpjax
from dpjax import InputError
from dpjax.files import units
from dpjax.files.tables import survey
from dpjax.system.plausibility import first_code
from dpjax.system.set_points import spellings
from tests.files.test_tables import read, write
from tests.helpers import DATA, edit, floor, prepared, unit_study

WANTED = {"load": [60.5, 43.25, 51.0], "T": [90.5, 74.0, 1.0]}


def body(form):
    return "".join(form.format(index, *row) + "\n" for index, row in enumerate(zip(*WANTED.values(), strict=True)))


LABVIEW = (
    "LabVIEW Measurement\t\nSeparator\tTab\n***End_of_Header***\t\n\t\nChannels\t2\t\t\nSamples\t3\t3\t\n"
    "Y_Unit_Label\tkW\tDeg C\t\nDelta_X\t0.5\t0.5\t\n***End_of_Header***\t\t\t\nX_Value\tload\tT\tComment\n"
)
SETTINGS = "".join(f"{each}\t{each}\t\n" for each in ("T0 =03.02.2025 09:15:00", "Not available", "Overload: off", "-"))
SETTINGS += "".join(f"Setting {number}: 0,5\tSetting {number}: none\t\n" for number in range(30)) + "\n"
LAYOUTS = {
    "units between spaces": "load (kW)  T (deg C)  vib [m / s]\n" + body("{1} {2} 7"),
    "NumPy's comment": "# n load T extra\n" + body("{0} {1} {2} 7"),
    "a comment mark and commas": "#,load,T,extra\n" + body("{1},{2},7"),
    "a comment mark and closing commas": "#,load,T,extra\n" + body("{1},{2},7,"),
    "a counter named #": "#,load,T\n" + body("{0},{1},{2}"),
    "an attached comment mark": "%load T\n" + body("{1} {2}"),
    "time beside temperature": "t,load [kW],T [degC]\n" + body("{0},{1},{2}"),
    "LabVIEW": LABVIEW + body("{0}\t{1}\t{2}"),
    "LabVIEW without times": LABVIEW + body("\t{1}\t{2}"),
    "settings": "RIG_EXPORT\n\nCHANNELS: 2\n\nload\tT\t\nkW\toC\t\n" + SETTINGS + body("{1}\t{2}\t").replace(".", ","),
    "settings in words": "load,T\nkW,K\n" + "".join(f"gain {'x' * n},off {n}\n" for n in range(30)) + body("{1},{2}"),
    "a logger": '"TOA5","Rig"\n"TIMESTAMP","load","T"\n"TS","kW","Deg C"\n"","Avg","Avg"\n'
    + body('"2025-03-04 09:0{0}",{1},{2}'),
    "descriptions and units": "load,T\nshaft power,winding\nkW,°C\n" + body("{1},{2}"),
    "a ruler": "load   T\n-----  -----\n" + body("{1}   {2}"),
    "a long preamble": "Channel scale: linear\n" * 500 + "load,T\n" + body("{1},{2}"),
    "numbers in the preamble": "Rate,10,20\ntime,load,T\n" + body("{0},{1},{2}"),
    "Fortran": " load T\n 6.05D+01 9.05d1\n 0.4325Q2 0.74+002\n 51. 1.0D-00\n",
    "booleans": "load,T\n60.5,90.5\n43.25,74\n51,TRUE\n",
    "two rows of header": "load,Winding,\n,T,limit\n" + body("{1},{2},120"),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_ordinary_exports(tmp_path, layout):
    assert read(write(tmp_path, LAYOUTS[layout]), list(WANTED)) == WANTED


@pytest.mark.parametrize("layout", ["LabVIEW without times", "settings"])
def test_init_finds_the_names_above_settings(tmp_path, layout):
    assert survey(write(tmp_path, LAYOUTS[layout]))[None]["load"] == WANTED["load"]


@pytest.mark.parametrize("unit", ["oC", "ºC", "o C", "˚C", "'C", "℃"])
def test_a_degree_sign_in_any_spelling(tmp_path, unit):
    path = write(tmp_path, f"load,T\n{unit},{unit}\n" + body("{1},{2}"))
    assert read(path, list(WANTED)) == WANTED and units.disagree(unit, "K") and not units.disagree(unit, "degC")
    assert units.canonical("DC") is None


@pytest.mark.parametrize("method", ["safeguarded", "smooth"])
@pytest.mark.parametrize("categorical", [[], ["gap"]])
def test_a_set_point_is_one_value_in_any_precision(method, categorical):
    def study(on_bench, in_field):
        (bench, field), gaps = np.random.default_rng(0).normal(size=(2, 60)), np.resize([1, 3], 60)
        data = {"x": bench, "gap": on_bench(gaps), "y": bench}
        part = dpjax.Component("part", ["x", "gap"], "y", data, model=lambda x, gap: x)
        field = {"x": field, "gap": in_field(gaps)}
        return dpjax.Study([part], dpjax.Failure("y", above=1), field=field, categorical=categorical)

    def exact(gaps):
        return gaps / 10

    clean = floor(study(exact, exact), method)
    single = study(lambda gaps: exact(gaps).astype("f4"), exact)
    assert (
        floor(single, method) == floor(study(exact, lambda gaps: gaps * float(np.float32(0.1))), method) == clean < 0.6
    )
    with pytest.raises(dpjax.NoBoundError, match="gap"):
        floor(study(exact, lambda gaps: gaps / 10 + 0.1), method)
    # Saved results know their study by the numbers as they were read.
    assert categorical or single.benches["part"]["gap"][0, 0] == float(np.float32(0.1))


def test_values_that_one_table_tells_apart_stay_apart():
    tables = [{"f": 1e9 + np.array([[0.0], [0.0], [10.0]])}, {"f": 1e9 + np.array([[20.0]])}]
    assert spellings("f", tables[:1], tables) is None


def test_columns_names_a_text_without_a_header_or_maps_its_names(tmp_path):
    assert read(write(tmp_path, body("{0} {1} {2}  ")), list(WANTED), columns=["n", "load", "T"]) == WANTED
    path = write(tmp_path, "P_mech;T\n" + body("{1};{2}"))
    assert read(path, list(WANTED), columns={"P_mech": "load"}) == WANTED
    assert read(path, ["load", "P_mech"], columns={"P_mech": "load", "T": "P_mech"})["P_mech"] == WANTED["T"]


def test_a_merged_header_gives_its_name_to_the_columns_under_it(tmp_path):
    assert read(write(tmp_path, "Inlet,,Outlet,\np,T,p,T\n1,2,3,4\n"), ["Inlet T", "Outlet T"]) == {
        "Inlet T": [2],
        "Outlet T": [4],
    }


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("shaft speed load T\n" + body("{0} {1} {2}"), "3 cells under 4 headers"),
        ("speed (rpm, mean),load,T,vib\n" + body("{0},{1},{2},7"), "4 cells under 5 headers"),
        ("t,load\n" + body("{0},{1}"), "rises like a time"),
        (body("{0} {1} {2}"), "no header row"),
        ("load,T\n" + body("{1},{2}%"), "percent sign"),
        ("load,T\n1,eco\n2,sport\n3,eco\n", "code them as numbers"),
        ("load,T\n1,2\n3,#N/A\n", "the error #N/A"),
        ("time,load,T\n09:00,-,-\n" + body("09:0{0},{1},{2}"), "row 2, column 'load'"),
        ("load,T\n-,-\n-,-\n" + body("{1},{2}"), "row 3, column 'load'"),
        ("load\tT\t\n" + SETTINGS + "Error: 3\tError: 3\n" + body("{1}\t{2}"), "row 37, column 'load'"),
        ("load\tT\t\n" + SETTINGS + "tripped\ttripped\n" * 2 + body("{1}\t{2}"), "row 38, column 'load'"),
        ("load\tT\t\n60\ttripped\n" + SETTINGS + body("{1}\t{2}"), "row 2, column 'T'"),
        ("\t60\t70\nn\tload\tT\n" + body("\t{1}\t{2}"), "numbers above the header"),
        ("\x01\x02\x03load\x00\x04" * 50, "binary file"),
    ],
)
def test_a_refusal_names_the_real_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(write(tmp_path, content), list(WANTED))


@pytest.mark.parametrize(("mark", "separator"), [(".", ","), (",", ";")])
def test_a_long_table_is_read_as_carefully_as_a_short_one(tmp_path, mark, separator):
    rows = [f"{index / 4}{separator}1".replace(".", mark) for index in range(5000)]
    path = write(tmp_path, "\n".join([f"load{separator}T", *rows]))
    assert read(path, list(WANTED), most_rows=5000)["load"] == [index / 4 for index in range(5000)]
    for bad in ("1_0", "1e999", "", "1-2"):
        with pytest.raises(InputError, match="row 5002, column 'T'"):
            read(
                write(tmp_path, "\n".join([f"load{separator}T", *rows, f"1{separator}{bad}"])),
                list(WANTED),
                most_rows=6000,
            )


def workbook(path, rows, **formats):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for cell, form in formats.items():
        book.active[cell].number_format = form
    book.save(path)
    return path


@pytest.mark.parametrize("position", [0, 1, 2])
@pytest.mark.parametrize(("cell", "message"), [("#DIV/0!", "the error #DIV/0!"), ("=A1*2", "recalculate and save")])
def test_no_row_of_errors_or_uncomputed_formulas_passes_for_empty(tmp_path, position, cell, message):
    rows = [[1, 2], [3, 4]]
    rows.insert(position, [cell, cell])
    with pytest.raises(InputError, match=f"row {position + 2}, column 'load'.*{message}"):
        read(workbook(tmp_path / "t.xlsx", [["load", "T"], *rows]), list(WANTED))


def test_percent_cells_are_reported_and_stop_under_a_percent_header(tmp_path):
    notes = []
    assert read(workbook(tmp_path / "t.xlsx", [["duty"], [0.9]], A2="0.0%"), ["duty"], notes) == {"duty": [0.9]}
    assert "shows 90% holds 0.9" in notes[0]
    with pytest.raises(InputError, match="formatted as percent"):
        read(workbook(tmp_path / "t.xlsx", [["duty [%]"], [0.9]], A2="0.0%"), ["duty"])
    assert read(workbook(tmp_path / "t.xlsx", [["duty [%]"], [90]], A2='0"%"'), ["duty"]) == {"duty": [90]}


@pytest.mark.parametrize("with_table", [True, False])
def test_a_cell_in_the_far_corner_is_refused_and_crashes_nothing(tmp_path, with_table):
    book = openpyxl.Workbook()
    book.active["XFD1048576"] = "stray"
    if with_table:
        book.active["A1"] = "load"
    book.save(tmp_path / "t.xlsx")
    with pytest.raises(InputError, match="t.xlsx"):
        read(tmp_path / "t.xlsx", ["load"])


@pytest.mark.parametrize("values", [["1.5", None, "9"], [1.5, None, 9.0]])
@pytest.mark.parametrize("encode", [lambda array: array, lambda array: array.dictionary_encode()])
def test_a_null_is_no_measurement(tmp_path, values, encode):
    table = pa.table({"x": encode(pa.array(values)), "y": [1, 2, 3]})
    pq.write_table(table, tmp_path / "t.parquet")
    with pytest.raises(InputError, match="row 2, column 'x'"):
        read(tmp_path / "t.parquet", ["x"])
    with pytest.raises(InputError, match="row 2, column 'x'"):
        unit_study(np.arange(3.0), np.arange(3.0)).with_data("unit", table)


def test_a_small_parquet_file_cannot_unpack_to_gigabytes(tmp_path):
    text = pa.DictionaryArray.from_arrays(np.zeros(100, np.int32), ["x" * 10**7])
    pq.write_table(
        pa.table({"y": np.ones(100), "note": text}),
        tmp_path / "t.parquet",
        compression="zstd",
        store_schema=False,
        dictionary_pagesize_limit=10**8,
    )
    assert read(tmp_path / "t.parquet", ["y"]) == {"y": [1] * 100}
    with pytest.raises(InputError, match="column 'note'"):
        read(tmp_path / "t.parquet", ["note"])
    # Unpacked, the notes would be a gigabyte.
    assert pa.default_memory_pool().max_memory() < 3 * 10**8


@pytest.mark.parametrize("zipped", [False, True])
def test_a_numpy_file_that_claims_terabytes_is_bad_input(tmp_path, zipped):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<f8", "fortran_order": False, "shape": (10, 10**12)})
    if zipped:
        with zipfile.ZipFile(tmp_path / "t.bin", "w") as archive:
            archive.writestr("x.npy", header.getvalue())
    else:
        (tmp_path / "t.bin").write_bytes(header.getvalue())
    with pytest.raises(InputError, match="unpacks to over|needs a name"):
        read(tmp_path / "t.bin", ["x"])


@pytest.mark.parametrize(
    ("values", "code"),
    [
        ([70, 80, -9999, 90], -9999),
        ([70, 80, 9.9e37, -9.9e37], 9.9e37),
        ([0, 3000, 5000, -999.25], -999.25),
        ([1, 2, 32767, 3], 32767),
        ([5000, 9999, 12000], None),
        ([100, 950, 999], None),
        ([2e23, 5e23, 6e23], None),
        ([-120, -99, -60], None),
    ],
)
def test_a_code_is_a_known_value_that_stands_outside_the_rest(values, code):
    found = first_code(np.array(values, float)[:, None], ())
    assert (found and found[1]) == code


@pytest.mark.slow
def test_a_fill_code_stops_until_the_study_says_what_it_is(cli, folder):
    def terms():
        return prepared(dpjax.load_study(folder), "safeguarded").parts

    clean = terms()
    edit(folder / "mixer.csv", "1.152153543", "-9999")
    status, _, err = cli("bound", folder)
    assert status == 2 and "mixer.csv, row 3" in err and "failed_values = [-9999]" in err
    edit(folder / "study.toml", '"mixer.csv"', '{ path = "mixer.csv", real_values = [-9999] }')
    assert cli("bound", folder)[0] == 0
    edit(folder / "study.toml", "real_values", "failed_values")
    assert terms().uncovered >= clean.uncovered + 1 / 25 - 0.021


@pytest.mark.parametrize(
    ("first", "second", "stops"),
    [
        ("K", "degC", True),
        ("mW", "MW", True),
        ("%", "bar", True),
        ("°C", "Deg C", False),
        ("rpm", "1/min", False),
        ("sim", "measured", False),
    ],
)
def test_headers_that_disagree_on_a_unit_stop(cli, folder, first, second, stops):
    edit(folder / "left.csv", "a,b,u", f"a,b,u ({first})")
    edit(folder / "mixer.csv", "u,", f"u [{second}],")
    status, _, err = cli("check", folder)
    assert (status, "never converted" in err) == (2 * stops, stops)
    edit(folder / "study.toml", '"mixer.csv"', '{ path = "mixer.csv", ignore_units = true }')
    assert cli("check", folder)[0] == 0


def test_a_bench_far_from_the_simulation_gets_a_warning():
    x = np.linspace(-2, 2, 30)
    assert any(
        "one unit" in text for text in unit_study(x, x, lambda x: (80 + 5 * x) / 100, model=lambda x: 80 + 5 * x).notes
    )
    assert unit_study(x, x, model=lambda x: x + 1.5).notes == []


def tables_for_init(folder, suffix, header, form):
    rng = np.random.default_rng(0)
    for name in ("simulation", "field", "motor"):
        rows = [
            form.format(index + 1, x, ("eco", "sport")[index % 3 % 2], x > 0, 2 * x).split()
            for index, x in enumerate(rng.normal(size=40))
        ]
        (folder / f"{name}{suffix}").write_text(
            "\n".join(" ".join(row[: -1 if name == "field" else None]) for row in (header.split(), *rows))
        )


def test_init_keeps_names_whole_uses_flags_and_levels_and_says_what_it_leaves_out(cli, tmp_path):
    tables_for_init(
        tmp_path, ".dat", "%eval_id lap interface body.v[1] mode fan der(x)", "{0} {0} NO_ID {1} {2} {3} {4}"
    )
    status, out, _ = cli("init", tmp_path, "--above", 3)
    study = dpjax.load_study(tmp_path)
    assert status == 0 and {path.suffix for path in tmp_path.iterdir()} == {".dat", ".toml"}
    assert study.edges == {"input->motor": ("body.v[1]", "mode", "fan"), "motor->output": ("der(x)",)}
    assert study.levels == {"mode": ("eco", "sport")}
    assert all(f"{name!r} of motor is left out" in out for name in ("eval_id", "lap", "interface"))


def test_init_never_puts_its_example_beside_files_that_it_cannot_read(cli, tmp_path):
    (tmp_path / "run7.xyz").write_bytes(bytes(range(256)))
    assert cli("init", tmp_path)[0] == 2
    assert [path.name for path in tmp_path.iterdir()] == ["run7.xyz"]


def mutations(samples):
    """Random bytes, or a sample with some spans replaced by bytes or by a token that readers look for."""
    tokens = st.sampled_from(
        [
            *(bytes([each]) for each in b"\0\n\r\t\"'#,;()[]{}=.-%e"),
            b"1e999",
            b"\xff\xfe",
            b"inf",
            b"[[",
            b"true",
            b"9" * 400,
        ]
    )

    def mutate(raw, edits):
        for share, length, new in edits:
            at = int(share * len(raw))
            raw = raw[:at] + new + raw[at + length :]
        return raw

    edits = st.lists(st.tuples(st.floats(0, 1), st.integers(0, 8), tokens | st.binary(max_size=4)), max_size=5)
    return st.binary(max_size=200) | st.builds(mutate, st.sampled_from(samples), edits)


def saved(write):
    buffer = io.BytesIO()
    write(buffer)
    return buffer.getvalue()


SAMPLES = [
    *(text.encode() for text in LAYOUTS.values() if len(text) < 1000),
    saved(lambda file: np.savez_compressed(file, **WANTED)),
    saved(lambda file: np.save(file, np.zeros(3, [("load", float), ("T", float)]))),
    saved(lambda file: workbook(file, [list(WANTED), [1, "#N/A"]])),
    saved(lambda file: pq.write_table(pa.table(WANTED), file)),
]


@settings(max_examples=400, deadline=5_000)
@given(raw=mutations(SAMPLES), listed=st.sampled_from([None, None, None, ["load", "T"]]))
def test_any_bytes_give_a_table_or_an_input_error(tmp_path_factory, raw, listed):
    path = tmp_path_factory.getbasetemp() / "fuzzed"
    path.write_bytes(raw)
    with contextlib.suppress(InputError):
        found = read(path, list(WANTED), columns=listed)
        assert len(found["load"]) == len(found["T"]) > 0 and np.all(np.isfinite(list(found.values())))
    with contextlib.suppress(InputError):
        assert all(isinstance(table, dict) for table in survey(path).values())


STUDY = (DATA / "join" / "study.toml").read_text()
RICH = "categorical = []\n" + STUDY.replace(
    '"left.csv"', '{ path = "left.csv", real_values = [1], columns = { a = "a" } }\nrepeats = true'
)
RICH += '[limits]\na = [0, 1]\n[distributions]\nc = { type = "norm", scale = 2 }\n'
RICH += '[series.v]\nembedding = "none"\n[radii]\n"input->left" = 0.1\n'


@pytest.fixture(scope="module")
def copied(tmp_path_factory):
    return shutil.copytree(DATA / "join", tmp_path_factory.mktemp("fuzz") / "join")


@settings(max_examples=200, deadline=5_000)
@given(raw=mutations([STUDY.encode(), RICH.encode()]))
def test_any_bytes_give_a_study_or_an_input_error(copied, raw):
    (copied / "study.toml").write_bytes(raw)
    with contextlib.suppress(InputError):
        assert dpjax.load_study(copied).edges


@pytest.mark.parametrize(
    "value",
    ["[]", "{}", "[[1], 2]", "[{}]", '""', "true", "-1", "1" + "0" * 400, "nan", "1979-05-27"],
    ids=lambda text: text[:10],
)
def test_a_value_of_any_type_under_any_key_gives_a_study_or_an_input_error(copied, value):
    loaded = 0
    for place in re.finditer(r'(?<== )("[^"]*"|\[[^\]]*\]|[\w.]+)', RICH):
        (copied / "study.toml").write_text(RICH[: place.start()] + value + RICH[place.end() :])
        with contextlib.suppress(InputError):
            loaded += bool(dpjax.load_study(copied).edges)
    assert loaded < 15


@pytest.mark.slow
def test_the_longest_preamble_and_the_widest_series(tmp_path):
    assert read(write(tmp_path, "a remark\n" * 1999 + "load,T\n" + body("{1},{2}")), list(WANTED)) == WANTED
    rows = np.random.default_rng(0).random((5, 4001))
    header = ",".join([*(f"s_{index:04d}" for index in range(4000)), "y"])
    np.savetxt(tmp_path / "t.csv", rows, delimiter=",", header=header, comments="")
    (tmp_path / "study.toml").write_text(
        'format = 1\nsimulation = "t.csv"\nfield = "t.csv"\nfailure = { signal = "y", above = 1 }\n'
        'series.s = { columns = "s_{0000..3999}", embedding = "summary" }\n'
        'components.unit = { inputs = ["s"], outputs = ["y"], data = "t.csv" }\n'
    )
    assert dpjax.load_study(tmp_path).field["s"][:, 0] == pytest.approx(rows[:, :-1].mean(axis=1))
