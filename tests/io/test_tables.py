import csv
import datetime
from types import SimpleNamespace

import numpy as np
import openpyxl
import pytest

from tests.io.test_inputs import read_noting
from torchsep.io.common import Choices
from torchsep.io.formats import table as table_format
from torchsep.io.matrices import read_matrix
from torchsep.io.tables import reading
from torchsep.io.tables.writing import write_table

VALUES = np.array([[0.5, -1.25], [1234.5, 2], [-3, 0.125], [7.75, -0.5], [2, 1e-5]])
CLEAN = "left,right\n0.5,-1.25\n1234.5,2\n-3,0.125\n7.75,-0.5\n2,1e-05\n"
ROWS = CLEAN.splitlines()
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def with_first(cells):
    return "".join(f"{cell},{row}\n" for cell, row in zip(cells, ROWS, strict=True))


def read_file(path, **choices):
    """The table with a channel in each column, and all that was said about it."""
    notes = []
    data = table_format.read(path, Choices(**choices), notes)
    notes += [f"left out {entry}" for entry in data.left_out]
    names = [channel.name for channel in data.channels]
    return SimpleNamespace(values=data.values.T, names=names), " ".join(notes)


def read(tmp_path, content, name="table.csv", **choices):
    (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return read_file(tmp_path / name, **choices)


NAMED = {
    "clean": CLEAN,
    "utf-8 mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "code page": ("Mesures à 20 °C\n" + CLEAN).encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last newline": CLEAN.strip(),
    "decimal commas": GERMAN,
    "declared separator": "sep=;\n" + GERMAN,
    "thousands": GERMAN.replace("1234", "1.234"),
    "quoted thousands": CLEAN.replace("1234.5", '"1,234.5"'),
    "quoted decimal commas": "\n".join(f'"{r}"'.replace(";", '","') for r in GERMAN.split()),
    "spaces and decimal commas": GERMAN.replace(";", "  "),
    "aligned": "".join(f"{a:>9}{b:>9}\n" for a, b in (row.split(",") for row in ROWS)),
    "padded": CLEAN.replace(",", " , "),
    "minus sign": CLEAN.replace("-3", "\u22123"),
    "title": "Run 7, second day\n\n" + CLEAN,
    "settings": "2024\nrate,100\n" + CLEAN,
    "units": CLEAN.replace("right\n", "right\n[mV],[mV]\n"),
    "no units": CLEAN.replace("right\n", "right\n-,-\n"),
    "full width": CLEAN.replace("0.5", "\uff10\uff0e\uff15"),
    "an empty named column": CLEAN.replace("right", "right,spare"),
    "numpy header": "# " + CLEAN.replace(",", " "),
    "empty rows and columns": "\n,,\n" + "".join(f",{row},\n\n" for row in ROWS),
    "repeated header": CLEAN.replace("-3", "left,right\n-3"),
    "footnote": CLEAN + "\nMeasured twice\n",
}
LEFT_OUT = {
    "time": with_first(["Time (s)", 0, 0.1, 0.25, 0.3, 0.4]),
    "pandas index": with_first(["", 0, 1, 2, 3, 4]),
    "unnamed axis": with_first(["x", 10, 20, 30, 40, 50]),
    "dates": with_first(["when", *(f"2024-01-0{day} 10:00" for day in range(1, 6))]),
    "row names of R": "left,right\n" + with_first("_abcde").split("\n", 1)[1],
}


@pytest.mark.parametrize("form", NAMED | LEFT_OUT)
def test_a_table_as_people_save_it_reads_as_the_clean_one(form, tmp_path):
    table, notes = read(tmp_path, (NAMED | LEFT_OUT)[form])
    np.testing.assert_array_equal(table.values, VALUES)
    assert table.names == ["left", "right"]
    assert ("left out column 1" in notes) == (form in LEFT_OUT)


@pytest.mark.parametrize("top", ["", "A title\n", "# a comment, with 2 parts and more, 3\n"])
def test_without_a_header_no_row_is_lost(top, tmp_path):
    np.testing.assert_array_equal(read(tmp_path, top + CLEAN.split("\n", 1)[1])[0].values, VALUES)


def test_a_long_table_is_read_whole_with_its_late_decimal_commas(tmp_path, monkeypatch):
    monkeypatch.setattr(reading, "_CHUNK_CELLS", 100)
    values = np.random.default_rng(0).integers(-9, 9, (1500, 2)).astype(float)
    values[-1] = 0.5
    text = "0;1\n" + "".join(f"{a:g};{b:g}\n" for a, b in values).replace(".", ",")
    assert read(tmp_path, "a;b\n" + text[4:])[0].values.tolist() == values.tolist()


@pytest.mark.parametrize(
    "text",
    [
        "0,1\n0.5,0.25",
        "s1;s2\n0;1\n0,5;0,25",
        "0,1\n0,1\n0.5,0.25",
        ",0,1\n0,0,1\n1,0.5,0.25",
        ",voice,bass\nleft,0,1\nright,0.5,0.25",
        "channel,a,b\n1,0,1\n2,0.5,0.25",
    ],
)
def test_a_small_matrix_keeps_its_numbers(text, tmp_path):
    (tmp_path / "A.CSV").write_text(text)
    assert read_matrix(tmp_path / "A.CSV", Choices(channels=2), []).values.tolist() == [
        [0, 1],
        [0.5, 0.25],
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace("7.75", "oops"), r"row 5, column 1 \(left\): 'oops'"),
        (CLEAN.replace("0.5,-1.25", "0.5,x"), "row 2, column 2"),
        (CLEAN.replace("7.75", "#DIV/0!"), "row 5, column 1"),
        (CLEAN.replace("0.5,-1", "#VALUE!,-1"), "row 2, column 1"),
        (CLEAN.replace("0.125", ""), "row 4, column 2.*missing"),
        (CLEAN.replace("0.125", "NaN"), "row 4, column 2"),
        (CLEAN.replace("0.125", "0,125"), "row 4: 3 cells"),
        (CLEAN.replace("0.125", "1_0"), "row 4, column 2"),
        (GERMAN.replace("7,75", "7.75"), "row 5, column 1.*decimal mark"),
        ("a\tb\n1,234\t12\n2,345\t-7\n", "row 2, column 1.*thousands"),
        ("a,b\n1,2 mV\n2,3 mV\n", "row 2, column 2"),
        ("nothing,here\n", "no table of numbers"),
        (bytes(range(256)) * 2 + b"\0" * 9 + b"x", "neither text"),
    ],
)
def test_a_faulty_or_ambiguous_table_is_refused_with_its_place(text, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, text)


def test_choices_settle_what_the_file_leaves_open(tmp_path):
    text = "а\tб\tв\n1,234\t12\t0\n2,345\t-7\t1\n".encode("cp1251")  # noqa: RUF001
    table, _ = read(
        tmp_path, text, decimal=",", encoding="cp1251", columns=["в", "1"], channel_axis="1"
    )
    assert table.values.tolist() == [[0, 1.234], [1, 2.345]]


def test_a_workbook_reads_as_its_table(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "book.XLSX"
    book.active.append(["Notes only"])
    sheet = book.create_sheet("data")
    for row in (["A title"], [], ["day", "left", "right"]):
        sheet.append(row)
    for day, row in enumerate(VALUES.tolist(), 1):
        sheet.append([datetime.date(2024, 1, day), *row])
    sheet["B4"] = "0.5"
    book.save(path)
    np.testing.assert_array_equal(read_file(path)[0].values, VALUES)
    book.copy_worksheet(sheet)
    book.save(path)
    with pytest.raises(ValueError, match="choose one by name"):
        read_file(path)
    assert read_file(path, variable="data")[0].names == ["left", "right"]


def test_written_names_stay_text_and_numbers_stay_exact(tmp_path):
    names = ["=1+1", "+x", "-x", "@x", "\t=x", "a;=1", "12", "plain, é"]
    values = np.random.default_rng(0).normal(size=(len(names), 2))
    write_table(tmp_path / "out.csv", values, ["=channel", "a", "b"], names)
    with (tmp_path / "out.csv").open(encoding="utf-8") as file:
        first = [row[0] for row in csv.reader(file)]
    assert first == ["'=channel", "'=1+1", "'+x", "'-x", "'@x", "'=x", "a;'=1", "'12", "plain, é"]
    np.testing.assert_array_equal(read_matrix(tmp_path / "out.csv", Choices(), []).values, values)


SIGNALS = np.random.default_rng(0).normal(size=(600, 3))
ROW = np.arange(600)
NO_SIGNALS = {
    "a counter": [
        ROW % 256,
        2 * ROW % 256,
        ROW // 2 % 200,
        np.delete(np.arange(620) % 256, ROW[::30]),
    ],
    "time": [1.5e12 + 7 * (ROW // 2) + ROW % 2, 0.004 * ROW + 5 * (ROW > 300)],
    "event markers": [(ROW % 70 == 0) * (ROW % 3 + 1), ROW // 50 % 2],
    "constant": [0 * ROW + 3.3],
}


@pytest.mark.parametrize("place", [0, 2, 3])
@pytest.mark.parametrize(
    ("kind", "column"), [(kind, c) for kind, columns in NO_SIGNALS.items() for c in columns]
)
def test_a_column_is_judged_by_its_values(kind, column, place, tmp_path):
    np.savetxt(tmp_path / "a.csv", np.insert(SIGNALS, place, column, 1), delimiter=",")
    x, notes = read_noting(tmp_path / "a.csv")
    np.testing.assert_array_equal(x, SIGNALS.T)
    assert f"left out column {place + 1} as {kind}" in notes


@pytest.mark.parametrize(
    "signals",
    [
        np.round(2 * SIGNALS),
        SIGNALS * (np.abs(SIGNALS) > 2),
        np.c_[SIGNALS[:, :2], 1 - np.exp(-ROW / 100)],
        SIGNALS.cumsum(0),
    ],
    ids=["coarse", "sparse", "rising", "drifting"],
)
def test_unusual_signals_are_kept(signals, tmp_path):
    np.savetxt(tmp_path / "a.csv", signals, delimiter=",")
    np.testing.assert_array_equal(read_noting(tmp_path / "a.csv")[0], signals.T)


@pytest.mark.parametrize(("name", "channels"), [("v4", 11), ("v6", 11)])
def test_openbci_exports(name, channels, data_dir):
    x, notes = read_noting(data_dir / f"recordings/openbci_{name}_head.txt")
    assert (len(x), x[0, 0], x[7, 0]) == (channels, 61379.36, 1740.11)
    assert "gap" not in notes


@pytest.mark.parametrize("place", [1, 300, 1500, 1801])
@pytest.mark.parametrize("empty", [",,", ""])
def test_a_gap_is_reported_wherever_it_is(place, empty, tmp_path):
    lines = ["a,b,c", *(",".join(map(str, row)) for row in np.tile(SIGNALS, (3, 1)))]
    notes = read(tmp_path, "\n".join(lines[:place] + [empty] * 10 + lines[place:]) + "\n")[1]
    mere_spacing = not empty and place in (1, 1801)
    assert (f"a gap: rows {place + 1} to {place + 10} are empty" in notes) != mere_spacing


def test_a_jump_of_the_clock_is_reported(tmp_path):
    np.savetxt(tmp_path / "a.csv", np.c_[(ROW + 10 * (ROW > 99)) / 100, SIGNALS], delimiter=",")
    assert "column 1 has a gap, from 0.99 to 1.1" in read_file(tmp_path / "a.csv")[1]


@pytest.mark.parametrize("corner", [None, "", "sample"])
def test_a_header_of_wavelengths_is_no_spectrum(corner, tmp_path):
    rows = np.r_[[428 + 2.0 * np.arange(40)], SIGNALS[:40].T]
    labels = [[] if corner is None else [label] for label in (corner, "a", "b", "c")]
    text = "\n".join(
        ",".join(label + list(map(str, row))) for label, row in zip(labels, rows, strict=True)
    )
    table, _ = read(tmp_path, text)
    np.testing.assert_array_equal(table.values, SIGNALS[:40])
    matrix = read_matrix(tmp_path / "table.csv", Choices(channels=40), [])
    np.testing.assert_array_equal(matrix.values, SIGNALS[:40])
    assert (
        table.names == (matrix.sources or [""] * 3) == (["a", "b", "c"] if labels[0] else [""] * 3)
    )


@pytest.mark.parametrize("header", ["nm,GFP,YFP,RFP", "x,GFP,YFP,RFP", ""])
@pytest.mark.parametrize(
    "wavelengths", [[480, 520, 590], np.linspace(400, 700, 30), np.linspace(0.4, 2.5, 30)], ids=len
)
def test_a_first_column_of_wavelengths_is_no_source(header, wavelengths, tmp_path):
    spectra, notes = np.abs(SIGNALS[: len(wavelengths)]), []
    np.savetxt(
        tmp_path / "A.csv", np.c_[wavelengths, spectra], "%.17g", ",", header=header, comments=""
    )
    matrix = read_matrix(tmp_path / "A.csv", Choices(), notes)
    np.testing.assert_array_equal(matrix.values, spectra)
    assert matrix.sources == header.split(",")[1:]
    assert "as wavelengths" in notes[0]


@pytest.mark.parametrize("basis", [np.exp(-ROW[:30, None] / [9, 20, 90]), np.vander(ROW[:30], 2)])
def test_a_source_that_rises_or_falls_steadily_is_kept(basis, tmp_path):
    np.savetxt(tmp_path / "A.csv", basis, delimiter=",")
    np.testing.assert_array_equal(read_matrix(tmp_path / "A.csv", Choices(), []).values, basis)


SPECTRA = np.random.default_rng(0).random((60, 12))
# What stands before the wavelengths in the header, and before each spectrum.
CORNERS = {
    "nothing": ("", lambda i: ""),
    "pandas' index": (",", lambda i: f"{i},"),
    "uneven times": (",", lambda i: f"{i * i / 7:.3f},"),
    "a map's x and y": (",,", lambda i: f"{i // 6 - 2.5},{i % 6 * 0.5},"),
    "names": (",", lambda i: f"leaf {i},"),
    "titled names": ("sample,", lambda i: f"leaf {i},"),
    "a measured quantity": ("octane,", lambda i: f"{85 + i * 7 % 5}.5,"),
}


@pytest.mark.parametrize("count", [5, 60], ids=["wide", "tall"])
@pytest.mark.parametrize(
    "scale", [400 + 25 * np.arange(12), 1e7 / np.linspace(5e3, 6e3, 12)], ids=len
)
@pytest.mark.parametrize("corner", CORNERS)
def test_spectra_in_rows_lose_their_header_and_no_more(corner, scale, count, tmp_path):
    top, before = CORNERS[corner]
    lines = [top + ",".join(map(str, scale))]
    lines += [before(i) + ",".join(map(str, row)) for i, row in enumerate(SPECTRA[:count])]
    table, _ = read(tmp_path, "\n".join(lines))
    np.testing.assert_array_equal(table.values, SPECTRA if count == 60 else SPECTRA[:count].T)
    library = read_matrix(tmp_path / "table.csv", Choices(channels=12), [])
    np.testing.assert_array_equal(library.values, SPECTRA[:count].T)
    np.testing.assert_allclose(library.wavelengths, scale)


def test_rows_are_chosen_by_their_names(tmp_path):
    rows = (f"{name}," + ",".join(map(str, row)) for name, row in zip("abc", SPECTRA, strict=False))
    text = "\n".join(["," + ",".join(map(str, range(400, 412))), *rows])
    np.testing.assert_array_equal(
        read(tmp_path, text, columns=["c", "a"])[0].values.T, SPECTRA[[2, 0]]
    )
    library = read_matrix(tmp_path / "table.csv", Choices(columns=["c", "a"]), [])
    np.testing.assert_array_equal(library.values.T, SPECTRA[[2, 0]])


def test_the_real_raman_series_of_labspec(data_dir):
    path = data_dir / "recordings/horiba_time_series.txt"
    np.testing.assert_array_equal(read_noting(path)[0], np.loadtxt(path, skiprows=1)[:, 1:])


def test_the_rows_of_a_wide_table_are_chosen_by_number(tmp_path):
    np.savetxt(tmp_path / "a.csv", SIGNALS.T, delimiter=",")
    x = read_noting(tmp_path / "a.csv", columns=["3", "1"])[0]
    np.testing.assert_array_equal(x, SIGNALS.T[[2, 0]])


@pytest.mark.parametrize("day", ["", "2024-01-01 "])
def test_a_jump_of_written_times_is_reported(day, tmp_path):
    rows = (f"{day}10:{i // 30 * 5:02}:{i:02},{a},{b}" for i, (a, b, _) in enumerate(SIGNALS[:60]))
    assert f"a gap, from {day}10:00:29 to {day}10:05:30" in read(tmp_path, "\n".join(rows))[1]
