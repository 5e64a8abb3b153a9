import numpy as np
import pandas as pd
import pytest
from hypothesis import given, strategies as st

from dpjax import InputError, limits
from dpjax.files import units
from dpjax.files.numbers import parse_columns
from dpjax.files.source import Request, Source
from dpjax.files.tables import read_table

CLEAN = {"Größe": [1.5, -0.25, 1234.5], "y": [3.0, 4e-9, 5.0]}
TEXT = "Größe,y\n1.5,3\n-0.25,4e-9\n1234.5,5\n"
GERMAN = "Größe;y\r\n1,5;3\r\n-0,25;4E-09\r\n1.234,5;5\r\n"


def read(path, names=tuple(CLEAN), notes=None, most_rows=100, **options):
    found = read_table(Source(path, **options), Request(names, names, (), most_rows))
    for objection in found.objections:
        raise InputError(objection)
    if notes is not None:
        notes += found.notes
    table = found.columns
    return {name: values[:, 0].tolist() for name, values in table.items()}


def write(folder, content, encoding="utf-8"):
    (folder / "t.csv").write_bytes(content.encode(encoding))
    return folder / "t.csv"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"])
@pytest.mark.parametrize("content", [TEXT, GERMAN])
def test_encodings(tmp_path, content, encoding):
    assert read(write(tmp_path, content, encoding)) == CLEAN


@pytest.mark.parametrize("encoding", ["utf-16-be", "cp850", "mac_roman"])
def test_another_encoding_is_asked_for_and_then_read(tmp_path, encoding):
    path = write(tmp_path, GERMAN, encoding)
    with pytest.raises(InputError, match="t.csv.* encoding = "):
        read(path)
    assert read(path, encoding=encoding) == CLEAN


@pytest.mark.parametrize(
    ("encoding", "word"), [("cp1251", "Стенд Ѓ"), ("cp932", "試験　台"), ("cp850", "Prüfstand °"), ("gbk", "试验台")]
)
def test_a_title_a_unit_or_an_unused_column_may_be_in_any_code_page(tmp_path, encoding, word):
    content = f"{word}\nx [{word}],y,{word}\n°C,°C,\n1,2,{word}\n3,4,{word}\n"
    assert read(write(tmp_path, content, encoding), "xy") == {"x": [1, 3], "y": [2, 4]}


@pytest.mark.parametrize("header", ["PAR1", "TDSm", "MDF     "])
def test_a_text_may_begin_as_a_binary_format_does(tmp_path, header):
    assert read(write(tmp_path, f"{header},y\n1,2\n"), [header.strip()]) == {header.strip(): [1]}


@pytest.mark.parametrize("word", ["std", "average", "Mean", "median"])
def test_a_level_may_have_the_name_of_a_statistic(tmp_path, word):
    rows = "mode,y\neco,1\neco,2\nsport,3\nsport,10\n"
    assert read(write(tmp_path, f"{rows}{word},7\n{word},8\n"), "y") == {"y": [1, 2, 3, 10, 7, 8]}
    summary = {"std": 4.08, "median": 2.5}.get(word, 4)
    for content in (f"{rows}{word},{summary}\n", f"run,y\n1,1\n2,2\n{word},7\n", f"mode,y\n,1\n,2\n{word},7\n"):
        with pytest.raises(InputError, match="looks like a summary"):
            read(write(tmp_path, content), "y")


@pytest.mark.parametrize(
    "closing",
    ["Mean,0.7,1.02", "Std,0,0.0129", "Max,0.7,1.03\nMin,0.7,1.0\nMean,0.7,1.015"],
    ids=["rounded", "std", "late"],
)
def test_a_summary_under_named_runs_is_still_one(tmp_path, closing):
    rows = "".join(f"run{row},0.7,{1 + row / 100}\n" for row in range(4))
    with pytest.raises(InputError, match="looks like a summary"):
        read(write(tmp_path, f"run,x,y\n{rows}{closing}\n"), "xy")


@pytest.mark.parametrize("sign", ["°", "Â°", "ø", "¡", "\ufffd"])
def test_degrees_are_compared_whatever_a_code_page_makes_of_their_sign(sign):
    assert units.disagree(f"{sign}F", "°C") and not units.disagree(f"{sign}F", "degF") and units.disagree("µF", "°F")


def test_ltspices_stepped_runs_are_one_table_and_a_node_is_no_unit(tmp_path):
    step = "Step Information: R={0}K C=1u  (Run: {0}/2)\n"
    path = write(tmp_path, f"time\tV(in)\tI(V1)\tV(mV)\n{step.format(1)}0\t1\t2\t3\n{step.format(2)}0\t4\t5\t6\n")
    names = ["V(in)", "I(V1)"]
    assert read(path, names) == {"V(in)": [1, 4], "I(V1)": [2, 5]}
    assert read_table(Source(path), Request([*names, "V(mV)"], names, (), 9)).units == {"V(mV)": "mV"}


@pytest.mark.parametrize(
    "content",
    [
        TEXT.replace(",", "\t"),
        TEXT.replace(",", "   "),
        TEXT.replace("\n", "\r"),
        TEXT.replace("\n", "\n\n,\n"),
        TEXT.replace("\n", ",\n"),
        TEXT.replace("Größe,y", " GRÖSSE ,\u00a0Y"),
        TEXT.replace("Größe,y", "Größe [mm],y (°C)"),
        TEXT.replace("-0.25", "\u22120.25").replace("1234.5", '"1,234.5"'),
        "Bench 3, run of 2024\n\n" + TEXT,
        "sep=;\n" + GERMAN.replace("1.234,5", "1 234,5"),
        'date,Größe,note,y\n01/02/2024,1.5,"a, b",3\n02/02/2024,-0.25,"two\nlines",4e-9\n03/02/2024,1234.5,,5\n',
    ],
)
def test_layouts(tmp_path, content):
    assert read(write(tmp_path, content)) == CLEAN


@pytest.mark.parametrize("units", ["mm,°C", "[mm],[-]", "mg/m³,%", "kg,", "-,-", "Grad C,mg/Nm³"])
def test_a_units_row_is_skipped_and_reported(tmp_path, units):
    notes = []
    assert read(write(tmp_path, TEXT.replace("y\n", f"y\n{units}\n")), notes=notes) == CLEAN
    assert notes == ["t.csv: row 2 was read as units. They are not converted."]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (TEXT.replace("4e-9", ""), "row 3, column 'y': the cell is empty"),
        *(
            (TEXT.replace("4e-9", bad), "row 3, column 'y'")
            for bad in ("NaN", "inf", "#DIV/0!", ">100", "1e999", "1_0", "10²")
        ),
        *(
            (TEXT.replace("1.5,3", bad), "row 2, column 'Größe'")
            for bad in (
                "n/a,n/a",
                "N/A,N/A",
                "[error],(failed)",
                "overload,overload",
                "OL,OL",
                "stalled,stalled",
                "(1),(2)",
            )
        ),
        (TEXT.replace("1.5,3", "1,5,3"), "row 2: it has 3 cells under 2 headers"),
        (GERMAN.replace("-0,25", "-0.25"), "row 3, column 'Größe': '-0.25' does not use"),
        (GERMAN.replace(";5", ";5.000"), "row 4, column 'y': '5.000' could be 5 or 5000"),
        ("Größe;y\n1,500;2\n", "row 2, column 'Größe': '1,500' could be"),
        ("Größe,y,Y ,y\n1,2,3,4\n", "columns 2 and 4 both match 'y'"),
        ('Größe,y,note\n1,2,"open\n3,4,x\n', "row 2: a quotation mark"),
        ('Größe,y,note\n1,2,"open\n3,4,x\n5,6,shut"\n', "row 2: a quoted cell seems to swallow"),
        ("run,Größe,y\na,1,2\nb,3,4\nTotal,4,6\n", "row 4: 'Total' looks like a summary"),
        ("9,9\n" + TEXT, "row 1: there are numbers above the header"),
        ("Größe,z\n1,2\n", "no column 'y'"),
        ("Größe,y\n", "no rows"),
        ("", "empty"),
        ("Größe,y\n" + "1,2\n" * 500, "more than 100 rows"),
    ],
)
def test_nothing_is_guessed_or_dropped(tmp_path, content, message):
    with pytest.raises(InputError) as error:
        read(write(tmp_path, content))
    assert "t.csv" in str(error.value)
    assert message in str(error.value)


def test_a_stated_decimal_mark_settles_an_ambiguity(tmp_path):
    path = write(tmp_path, "Größe;y\n1,500;2.000\n")
    assert read(path, decimal=",") == {"Größe": [1.5], "y": [2000]}
    assert read(path, decimal=".") == {"Größe": [1500], "y": [2]}


def test_a_signal_is_never_taken_for_its_namesake_in_another_case(tmp_path):
    assert read(write(tmp_path, "T,t\n1,2\n"), ["t", "T"]) == {"t": [2], "T": [1]}
    with pytest.raises(InputError, match="no column 't'"):
        read(write(tmp_path, "T,x\n1,2\n"), ["t", "T"])


@given(st.lists(st.floats(-1e100, 1e100), min_size=1), st.sampled_from(".,"))
def test_any_float_survives_either_decimal_mark(values, mark):
    cells = [repr(value).replace(".", mark) for value in [*values, 0.5]]
    assert parse_columns({"x": cells}, range(len(cells)), "", None, True)["x"].tolist() == [*values, 0.5]


def test_workbooks(tmp_path):
    path, frame = tmp_path / "book.xlsx", pd.DataFrame(CLEAN).assign(day=pd.Timestamp("2024-01-02"))
    with pd.ExcelWriter(path) as book:
        frame.to_excel(book, sheet_name="Bench", startrow=2, startcol=1)
        frame.assign(y=[1, None, 2]).to_excel(book, sheet_name="Old", index=False)
    assert read(path, sheet="bench") == CLEAN
    for options, message in (
        ({}, "Name the sheet"),
        ({"sheet": "Bnch"}, "Did you mean 'Bench'"),
        ({"sheet": "Old"}, "sheet 'Old', row 3, column 'y'"),
    ):
        with pytest.raises(InputError, match=message):
            read(path, **options)


def test_parquet_and_numpy(tmp_path):
    frame = pd.DataFrame(CLEAN)
    frame.assign(note="text").to_parquet(tmp_path / "t.parquet")
    np.savez(tmp_path / "t.npz", **CLEAN)
    np.save(tmp_path / "named.npy", frame.rename(columns={"Größe": "x"}).to_records(index=False))
    np.save(tmp_path / "plain.npy", frame.to_numpy())
    assert (
        read(tmp_path / "t.parquet")
        == read(tmp_path / "t.npz")
        == read(tmp_path / "plain.npy", columns=list(CLEAN))
        == CLEAN
    )
    assert read(tmp_path / "named.npy", ["y"])["y"] == CLEAN["y"]
    with pytest.raises(InputError, match="needs a name for each column"):
        read(tmp_path / "plain.npy")


@pytest.mark.parametrize("raw", [b"PAR1 cut off", b"PK\3\4 cut off", b"\x93NUMPY cut off", bytes(range(256))])
def test_damaged_files(tmp_path, raw):
    (tmp_path / "t.bin").write_bytes(raw)
    with pytest.raises(InputError, match="t.bin"):
        read(tmp_path / "t.bin")


def test_an_oversized_file_is_refused_unread(tmp_path):
    with (tmp_path / "big.csv").open("wb") as file:
        file.truncate(limits.FILE_BYTES + 1)
    with pytest.raises(InputError, match="larger than 200 MB"):
        read(tmp_path / "big.csv")
