import numpy as np
import pandas as pd
import pytest
import scipy.io

import hebbtorch as ht
from tests.helpers import close, normal

VALUES = (2000 * normal(30, 3).numpy()).round(2)
NAMES = ["Thal", "côté", "V1"]
FRAME = pd.DataFrame(VALUES, columns=NAMES)
CLEAN = FRAME.to_csv(index=False)
HEADER, BODY = CLEAN.split("\n", 1)
DAYS = pd.date_range("2024-01-01", periods=30)
MONTHS = pd.date_range("2019-03-01", periods=30, freq="MS")
TICKS = pd.date_range("2024-01-01", periods=30, freq="250ms")


def read(folder, content, name="data.csv", **options):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return ht.read_series(folder / name, **options)


def with_axis(values, name):
    return FRAME.set_index(pd.Index(values, name=name))


GROUPED = FRAME.map("{:,.2f}".format)
SAVED = {
    "clean": CLEAN,
    **{
        encoding: CLEAN.encode(encoding)
        for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")
    },
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "aligned": FRAME.to_string(index=False),
    "spaced": CLEAN.replace(",", " , "),
    "decimal commas": FRAME.to_csv(index=False, sep=";", decimal=","),
    "quoted decimal commas": FRAME.to_csv(index=False, decimal=","),
    "thousands": GROUPED.to_csv(index=False),
    "german thousands": GROUPED.to_csv(index=False, sep=";").translate(str.maketrans(",.", ".,")),
    "french thousands": GROUPED.to_csv(index=False, sep=";").translate(str.maketrans(",.", "\u202f,")),
    "excel hint": "sep=;\n" + CLEAN.replace(",", ";"),
    "titles": "My study,,\nRate,250\n# a, b, c\n\n" + CLEAN + "End of data\n",
    "totals": with_axis(DAYS, "Date").to_csv() + "Total,1,2,3\n",
    "units": f"{HEADER}\n[mV],[mV],[mV]\n{BODY}",
    "savetxt": "# " + CLEAN.replace(",", " "),
    "trailing delimiters below the header": f"{HEADER}\n" + BODY.replace("\n", ",\n"),
    "calendar": FRAME.set_index([DAYS.year.rename("year"), (DAYS.day % 7).rename("day")]).to_csv(),
    "empty rows": CLEAN.replace("\n", "\n\n,,\n", 4),
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    "quoted": FRAME.to_csv(index=False, quoting=1),
    "pandas index": FRAME.to_csv(),
    "r row names": with_axis([f"s{k}" for k in range(30)], None).to_csv(index_label=False),
    "seconds": with_axis(np.arange(30) * 0.72, "Time (s)").to_csv(),
    "dates": with_axis(DAYS, "when").to_csv(),
    "german dates": with_axis(DAYS.strftime("%d.%m.%Y"), "Datum").to_csv(sep=";", decimal=","),
    "newest first, by month": with_axis(MONTHS.strftime("%b-%y"), "Month")[::-1].to_csv(),
    "newest first, some whole seconds": with_axis([str(tick) for tick in TICKS], "when")[::-1].to_csv(),
    "wrapping index": with_axis(np.arange(30) % 16, "Sample Index").to_csv(),
    "quarters": FRAME.set_index([MONTHS.year.rename("year"), MONTHS.quarter.rename("quarter")]).to_csv(),
    "a name too many": f"{HEADER},Comment\n{BODY}",
    "newest first": with_axis(DAYS.strftime("%m/%d/%Y"), "Date")[::-1].to_csv(),
}


@pytest.mark.parametrize("form", SAVED)
def test_text_as_people_save_it_reads_like_the_clean_file(tmp_path, form):
    series = read(tmp_path, SAVED[form])
    close(series.values, VALUES, 0)
    assert series.names == NAMES


def test_what_is_left_out_is_reported(tmp_path):
    assert read(tmp_path, CLEAN).notes == []
    assert read(tmp_path, SAVED["seconds"]).time_columns == ["Time (s)"]
    assert "rows 1, 2, 3, 36" in read(tmp_path, SAVED["titles"]).notes[0]
    assert "reversed" in read(tmp_path, SAVED["newest first"]).notes[-1]


@pytest.mark.parametrize(
    ("content", "names"),
    [
        (BODY, ["channel 0", "channel 1", "channel 2"]),
        (pd.DataFrame(VALUES).to_csv(), ["0", "1", "2"]),
        (pd.DataFrame(VALUES, columns=[400, 410, 450]).to_csv(), ["400", "410", "450"]),
    ],
)
def test_headers_that_are_absent_or_numbers(tmp_path, content, names):
    series = read(tmp_path, content)
    close(series.values, VALUES, 0)
    assert series.names == names


@pytest.mark.parametrize("seed", range(8))
def test_no_sample_of_a_file_without_a_header_is_taken_for_one(tmp_path, seed):
    values = normal(12, 2 + seed, seed=seed).numpy() * (-1) ** seed
    np.savetxt(tmp_path / "a.txt", values, delimiter=" ,\t;"[seed % 4])
    close(ht.read_series(tmp_path / "a.txt").values, values, 0)


def test_unnamed_channels_keep_their_positions_and_none_vanishes(tmp_path):
    np.save(tmp_path / "a.npy", VALUES * [1, np.nan, 1])
    with pytest.raises(ValueError, match="no number in column 2"):
        ht.read_series(tmp_path / "a.npy")
    assert ht.read_series(tmp_path / "a.npy", missing="drop_channels").names == ["channel 0", "channel 2"]


def test_binary_formats_and_the_choice_of_variable(tmp_path):
    np.save(tmp_path / "a.npy", VALUES)
    np.savez(tmp_path / "a.npz", x=VALUES, rate=250, t=np.arange(30))
    scipy.io.savemat(tmp_path / "a.mat", {"x": VALUES, "rate": 250, "who": "text"})
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        pd.DataFrame({"About": ["Recorded in 2024"]}).to_excel(book, sheet_name="Read me")
        with_axis(DAYS, "Date").to_excel(book, startrow=2)
    for path in tmp_path.iterdir():
        close(ht.read_series(path).values, VALUES, 0)
    np.savez(tmp_path / "two.npz", x=VALUES, y=-VALUES)
    with pytest.raises(ValueError, match="variable= to one of: x, y"):
        ht.read_series(tmp_path / "two.npz")
    close(ht.read_series(tmp_path / "two.npz", variable="y").values, -VALUES, 0)


def test_options_transpose_choose_and_transform(tmp_path):
    turned = read(tmp_path, FRAME.T.to_csv(), transpose=True, columns=["V1", 1])
    close(turned.values, VALUES[:, [2, 0]], 0)
    assert turned.names == ["V1", "Thal"]
    close(read(tmp_path, CLEAN, transform="difference").values, np.diff(VALUES, axis=0))
    prices = FRAME.abs().to_csv(index=False)
    close(read(tmp_path, prices, transform="log_return").values, np.diff(np.log(np.abs(VALUES)), axis=0))


def test_a_header_of_counting_numbers_above_counts_is_no_sample(tmp_path):
    counts = np.random.default_rng(0).poisson(2, (30, 5))
    close(read(tmp_path, pd.DataFrame(counts).to_csv(index=False)).values, counts, 0)


def test_two_rows_of_names_are_joined(tmp_path):
    assert read(tmp_path, f"hand,hand,nose\nx,y,x\n{BODY}").names == ["hand x", "hand y", "nose x"]


def test_dates_in_no_order_get_a_note(tmp_path):
    assert (
        "oldest is first"
        in read(tmp_path, with_axis(DAYS, "Date").sample(frac=1, random_state=0).to_csv()).notes[-1]
    )


def test_the_rate_comes_from_times_whose_unit_is_certain(tmp_path):
    rates = [
        read(tmp_path, with_axis(*axis).to_csv()).rate
        for axis in ((TICKS, "when"), (np.arange(30) * 2, "t [ms]"), (np.arange(30), "time"))
    ]
    assert rates == [4, pytest.approx(500), None]


@pytest.mark.parametrize(
    ("name", "labels", "options"),
    [
        ("trial", [1, 2, 3], {}),
        ("Epoch ID", ["b", "a", "b"], {}),
        ("take", [0.5, 1.5, 2.5], {"trial": "take"}),
    ],
)
def test_a_column_of_trials_splits_the_table(tmp_path, name, labels, options):
    lengths = [8, 12, 10]
    frame = FRAME.assign(
        **{name: np.repeat(labels, lengths), "t (s)": np.concatenate([np.arange(n) / 10 for n in lengths])}
    )
    series = read(tmp_path, frame.to_csv(index=False), **options)
    assert (series.names, series.trials, series.rate) == (NAMES, lengths, pytest.approx(10))
    close(series.by_trial[1], VALUES[8:20], 0)
    changes = read(tmp_path, frame.to_csv(index=False), transform="difference", **options)
    close(changes.by_trial[1], np.diff(VALUES[8:20], axis=0))


def test_a_workbook_asks_about_numbers_typed_as_text_and_explains_empty_formulas(tmp_path):
    path = tmp_path / "a.xlsx"
    pd.DataFrame({"a": [3100, "4.868", 2900], "b": [1, 3, 2]}).to_excel(path, index=False)
    with pytest.raises(ValueError, match=r"'4\.868'.*decimal="):
        ht.read_series(path)
    assert ht.read_series(path, decimal="comma").values[1, 0] == 4868
    FRAME.assign(twice=[f"=2*A{row}" for row in range(2, 32)]).to_excel(path, index=False)
    with pytest.raises(ValueError, match="Row 2, column 4 holds a formula"):
        ht.read_series(path)


GAPPY = "a,b,c\n1.5,2.5,7\n0.5,,3\n4.5,3.5,oops\n2.5,1.5,5\n"


def test_gaps_are_interpolated_or_dropped_on_request_and_noted(tmp_path):
    filled, shorter, narrower = (
        read(tmp_path, GAPPY, missing=how) for how in ("interpolate", "drop", "drop_channels")
    )
    close(filled.values[1:3], [[0.5, 3, 3], [4.5, 3.5, 4]])
    assert (len(shorter.values), narrower.names) == (2, ["a"])
    assert all("column 2 ('b')" in series.notes[0] for series in (filled, shorter, narrower))
    assert read(tmp_path, FRAME.assign(flat=1).to_csv(), constant="drop").names == NAMES


@pytest.mark.parametrize(
    ("content", "options", "words"),
    [
        (
            GAPPY,
            {},
            r"Row 3, column 2 \('b'\) is missing; row 4, column 3 \('c'\) holds the text 'oops'.*missing=",
        ),
        (f"{HEADER}\noops,1,2\n{BODY}", {}, "Row 2, column 1"),
        (FRAME.assign(flat=1).to_csv(index=False), {}, r"column 4 \('flat'\).*constant=drop"),
        ("a;b\n1,234;2,345\n5,678;1,111\n", {}, "row 2.*decimal="),
        (CLEAN + "1,2,3,4\n", {}, "Row 32 has 4 cells"),
        (CLEAN, {"columns": ["V2"]}, "'V2'"),
        (CLEAN, {"transform": "log_return"}, "positive"),
        ("", {}, "no table"),
        (b"\x80\x04\x95\x00\x00\x00" + bytes(range(256)), {}, "not text"),
        (b"PK broken", {"name": "a.xlsx"}, "cannot be read"),
        (b"broken", {"name": "a.mat"}, "cannot be read"),
    ],
)
def test_problems_are_named_with_the_option_that_settles_them(tmp_path, content, options, words):
    with pytest.raises(ValueError, match=words):
        read(tmp_path, content, **options)
