"""Tables with more in them than their data, or turned on their side."""

import numpy as np
import openpyxl
import pytest

from sim_camera.seeds import seeded
from tracker.config.schema import Curve
from tracker.errors import InputError
from tracker.files.columns import read_numbers
from tracker.files.curves import read_throughput

NM = np.arange(400, 1001, 15)
SHARES = (NM / 2000).round(4)
SCAN = seeded(0).integers(500, 900, (40, 2)) + 0.25


def as_text(rows, delimiter=","):
    return "\n".join(delimiter.join("" if cell is None else str(cell) for cell in row) for row in rows)


def saved(folder, rows, kind):
    if kind == "xlsx":
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append([cell.item() if isinstance(cell, np.generic) else cell for cell in row])
        book.save(folder / "table")
    else:
        text = as_text(rows, kind)
        (folder / "table").write_text(text.replace(".", ",") if kind == ";" else text)
    return folder / "table"


def throughput(path, **options):
    return read_throughput(Curve(file="qe", **options), path.read_bytes(), (450.0, 950.0)).values.tolist()


def summaries(data):
    mean, deviation, total = data.mean(axis=0).round(3), data.std(axis=0, ddof=1).round(3), data.sum(axis=0).round(4)
    return {
        "a name in place of the first number": [["Mean", mean[1]], ["Std dev", deviation[1]]],
        "names beside the numbers": [[*mean, "average"], [*deviation, "stdev"], [*np.ptp(data, axis=0), "range"]],
        "a heading over them": [[], ["Summary"], [*mean], [*deviation]],
        "a heading over each": [["Mean"], [*mean], ["Range"], [*np.ptp(data, axis=0)]],
        "a bare total": [[*total]],
        "a bare mean, after an empty row": [[], [*mean]],
        "a bare mean of one column": [[None, mean[1]]],
    }


@pytest.mark.parametrize("kind", [",", ";", "\t", "xlsx"])
@pytest.mark.parametrize("summary", summaries(SCAN))
def test_summary_rows_are_not_data(tmp_path, summary, kind):
    rows = [["a", "b"], *SCAN, *summaries(SCAN)[summary]]
    assert read_numbers(saved(tmp_path, rows, kind), 2).tolist() == SCAN.tolist()
    curve = np.column_stack([NM, SHARES])
    assert throughput(saved(tmp_path, [["nm", "T"], *curve, *summaries(curve)[summary]], kind)) == SHARES.tolist()


def test_a_summary_under_times_or_under_a_single_column(tmp_path):
    timed = [[f"12:00:{n:02}", *row] for n, row in enumerate(SCAN)] + [["Total", *SCAN.sum(axis=0)]]
    assert read_numbers(saved(tmp_path, [*timed, ["Max", *SCAN.max(axis=0)]], ","), 2).tolist() == SCAN.tolist()
    single = [*SCAN[:, :1], ["Mean"], [SCAN[:, 0].mean()]]
    assert read_numbers(saved(tmp_path, single, ","), 1).tolist() == SCAN[:, :1].tolist()


def test_a_remark_or_a_flat_end_is_no_summary_and_a_damaged_row_is_still_named(tmp_path):
    flat = np.vstack([SCAN, SCAN.mean(axis=0)])
    assert len(read_numbers(saved(tmp_path, flat, ","), 2)) == len(flat)
    remarked = [[*row, "max" if n == 36 else "ok"] for n, row in enumerate(SCAN)]
    assert read_numbers(saved(tmp_path, remarked, ","), 2).tolist() == SCAN.tolist()
    with pytest.raises(InputError, match="line 31, column 0: 'Mean' is not a number"):
        read_numbers(saved(tmp_path, [*SCAN[:30], ["Mean", 700], *SCAN[30:]], ","), 2)


@pytest.mark.parametrize("kind", [",", "\t", "xlsx"])
def test_a_damaged_row_that_happens_to_hold_the_total_does_not_take_the_next_one_with_it(tmp_path, kind):
    rows = [[300, 0.125], [410, 0.25], [960, 0.5], ["x970", 0.875], [980, 0.75]]
    with pytest.raises(InputError, match="4, column 0: 'x970' is not a number"):
        throughput(saved(tmp_path, rows, kind))


NOTES = ["Product raw data", "Item #", 1064, "Measured in", 2019, "Typical values: ask for lot 7", *[None] * 99]


@pytest.mark.parametrize("kind", [",", ";", "\t", "xlsx"])
@pytest.mark.parametrize(
    "rows",
    [
        [[None, "Wavelength (nm)", "% Transmission"], *zip(NOTES, NM, 100 * SHARES, strict=False), ["Page"], [1]],
        [["nm", "T", "Notes"], *zip(NM, SHARES, NOTES, strict=False)],
        [["# nm", "T", "Notes"], *zip(NM, SHARES, NOTES, strict=False)],
        [["% Transmission", "Wavelength (nm)", "Notes"], *zip(100 * SHARES, NM, NOTES, strict=False)],
        [["nm", "T", None], *zip(NM, SHARES, NOTES[: len(NM)][::-1], strict=True)],
        [["No.", "nm", "Temp (C)", "QE", "Lot"], *([n + 1, NM[n], 25, SHARES[n], 4711] for n in range(len(NM)))],
    ],
)
def test_one_column_of_values_among_notes_needs_no_choosing(tmp_path, rows, kind):
    assert throughput(saved(tmp_path, rows, kind)) == pytest.approx(SHARES.tolist())


def test_a_note_of_two_lines_a_row_of_dashes_and_a_damaged_row_beside_a_note(tmp_path):
    def sheet(first):
        rest = zip(NOTES, NM[1:], SHARES[1:], strict=False)
        return saved(
            tmp_path, [["Notes", "nm", "T", "Lot"], [None, "-", "-", "-"], first, *([*r, 7] for r in rest)], ","
        )

    assert throughput(sheet(['"Raw data,\nas measured"', NM[0], SHARES[0], 7])) == SHARES.tolist()
    with pytest.raises(InputError, match="line 3, column 2: 'about 2' is not a number"):
        throughput(sheet(["Raw data", NM[0], "about 2", 7]))


@pytest.mark.parametrize("place", [0, 9, -1])
def test_a_damaged_channel_is_named_and_never_passed_over(tmp_path, place):
    rows = [["blue", *SCAN[:, 0]], ["red", *SCAN[:, 1]], ["Total", *SCAN.sum(axis=1)]]
    assert read_numbers(saved(tmp_path, rows, ","), 2).tolist() == SCAN.tolist()
    rows[0][place + (place >= 0)] = "#DIV/0!"
    for some in (rows[:1], rows[:2]):
        with pytest.raises(InputError, match=r"line 1, column \d+: '#DIV/0!' is not a number"):
            read_numbers(saved(tmp_path, some, ","), 1, [0])


def test_a_second_curve_that_is_shorter_is_still_a_rival(tmp_path):
    rows = [["nm", "r", "i"], *([nm, share, share if nm > 800 else None] for nm, share in zip(NM, SHARES, strict=True))]
    with pytest.raises(InputError, match="several value columns"):
        throughput(saved(tmp_path, rows, ","))


@pytest.mark.parametrize("kind", [",", ";", " ", "xlsx"])
def test_rows_read_as_columns(tmp_path, kind):
    assert read_numbers(saved(tmp_path, SCAN.T[:1], kind), 1).tolist() == SCAN[:, :1].tolist()
    named = saved(tmp_path, [["blue", *SCAN[:, 0]], ["red", *SCAN[:, 1]]], kind)
    assert read_numbers(named, 2).tolist() == SCAN.tolist()
    assert read_numbers(named, 1, [1]).tolist() == SCAN[:, 1:].tolist()
    with pytest.raises(InputError, match=r"has 2 row\(s\), where 3 are needed"):
        read_numbers(named, 3)
    assert throughput(saved(tmp_path, [["nm", *NM], ["T", *SHARES]], kind)) == SHARES.tolist()


@pytest.mark.parametrize("channels", [1, 80])
def test_and_likewise_in_an_array(tmp_path, channels):
    scan = np.arange(300.0 * channels).reshape(300, channels)
    np.save(tmp_path / "a.npy", scan.T)
    assert read_numbers(tmp_path / "a.npy", channels).tolist() == scan.tolist()
