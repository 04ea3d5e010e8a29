"""Curves and scans from archives, vendors and instruments."""

import gzip
import io

import numpy as np
import openpyxl
import pytest
from astropy import units as u
from astropy.io import fits
from astropy.table import Table

from tracker.config.schema import Curve
from tracker.config.settings import Settings, from_dict
from tracker.errors import InputError
from tracker.files.columns import read_numbers
from tracker.files.curves import read_throughput
from tracker.files.spectra import read_spectrum
from tracker.optics.model import build_model

BAND = (450.0, 950.0)
NM = np.linspace(400, 1000, 61)
PHOTONS = (NM / 450) ** -1.5


def throughput(data, band=BAND, **options):
    return read_throughput(Curve(file="qe", **options), data if isinstance(data, bytes) else data.encode(), band)


def spectrum(data, units=None, band=BAND, **options):
    return read_spectrum(Curve(file="star", **options), data if isinstance(data, bytes) else data.encode(), band, units)


def text(*columns):
    return "\n".join(" ".join(map(str, row)) for row in zip(*columns, strict=True))


def saved(table, kind):
    file = io.StringIO() if kind == "ascii.ecsv" else io.BytesIO()
    table.write(file, format=kind)
    return file.getvalue()


@pytest.mark.parametrize(
    ("kind", "across", "flux"),
    [
        ("fits", NM * 10 * u.AA, PHOTONS / NM * u.erg / u.s / u.cm**2 / u.AA),
        ("votable", NM / 1000 * u.um, PHOTONS * NM * u.mJy),
        ("ascii.ecsv", NM * 1e-9 * u.m, (7 - 2.5 * np.log10(PHOTONS * NM)) * u.ABmag),
        ("ascii.ecsv", NM * u.nm, PHOTONS * NM * u.erg / u.s / u.Hz),
        ("votable", NM * u.nm, PHOTONS * NM * u.erg / u.s / u.Hz),
        ("fits", NM * u.nm, PHOTONS * u.ph / u.s / u.nm),
        ("ascii.ecsv", 299_792.458 / NM * u.THz, PHOTONS * u.ph / u.s / u.m**2 / u.nm),
    ],
)
def test_a_table_brings_its_own_units(kind, across, flux):
    data = saved(Table({"wave": across, "flux": flux, "flux_err": flux.value / 99, "note": ["a"] * len(NM)}), kind)
    np.testing.assert_allclose(spectrum(data).at(NM), PHOTONS, rtol=1e-6)


@pytest.mark.parametrize("encoding", ["utf-16", "cp1252"])
def test_a_votable_that_an_editor_saved_again(encoding):
    xml = saved(Table({"wave": NM * u.nm, "T": NM / 2000}, meta={"description": "Süd"}), "votable").decode()
    np.testing.assert_allclose(throughput(xml.replace("utf-8", encoding).encode(encoding)).values, NM / 2000)


def test_a_zipped_spectrum_in_one_row_and_a_setting_that_contradicts_it():
    data = gzip.compress(saved(Table({"WAVE": [NM] * u.nm, "FLUX": [PHOTONS * NM] * u.Jy}), "fits"))
    np.testing.assert_allclose(spectrum(data).at(NM), PHOTONS, rtol=1e-6)
    with pytest.raises(InputError, match="is in Jy, which is not energy"):
        spectrum(data, "energy")


@pytest.mark.parametrize(
    ("unit", "power"),
    [
        *[
            (unit, 0)
            for unit in ("photon/s/nm", "PH/S/NM", "ph / (Angstrom s)", "PHOTONS/SEC/CM2/A", "count/nm", "ph/s/m3/sr")
        ],
        *[(unit, -1) for unit in ("W/nm", "erg/s/Angstrom", "W/m2/um/sr", "1e-17 erg/s/cm^2/Ang", "ergs/cm2/s/A")],
        *[(unit, 1) for unit in ("erg/s/Hz", "W / Hz", "W/m2/THz/sr", "MJy/sr", "Jy/beam")],
        *[(unit, 2) for unit in ("ph/s/Hz", "photon/s/cm2/keV", "PHOTNU")],
    ],
)
def test_a_stated_unit_is_read_by_its_dimensions(unit, power):
    columns = fits.Column("WAVE", "D", "nm", array=NM), fits.Column("FLUX", "D", unit, array=PHOTONS * NM**power)
    fits.BinTableHDU.from_columns(columns).writeto(file := io.BytesIO())
    np.testing.assert_allclose(spectrum(file.getvalue()).at(NM), PHOTONS, rtol=1e-6)
    if power != -1 and unit != "count/nm":
        for head in (f"nm,Flux [{unit}]\n", f"Wave,Flux ({unit})\n-,-\n", f"Wave,Flux\nnm,[{unit}]\n"):
            labelled = head + text(NM, PHOTONS * NM**power).replace(" ", ",")
            np.testing.assert_allclose(spectrum(labelled).at(NM), PHOTONS, rtol=1e-6)


@pytest.mark.parametrize("unit", ["ph/s", "W", "W/cm2/cm-1", "mag", "adu", "nanomaggies", "K"])
def test_a_unit_that_says_too_little_is_never_taken_for_energy(unit):
    columns = fits.Column("WAVE", "D", "nm", array=NM), fits.Column("FLUX", "D", unit, array=PHOTONS)
    fits.BinTableHDU.from_columns(columns).writeto(file := io.BytesIO())
    with pytest.raises(InputError, match=r"set source.spectrum_units"):
        spectrum(file.getvalue())
    np.testing.assert_allclose(spectrum(file.getvalue(), "photons").at(NM), PHOTONS)


@pytest.mark.parametrize("head", ["", "# Vega, V mag 0.03\n", "# values in photons/s/nm\n"])
@pytest.mark.parametrize("peak", [1.0, 4.0, 35.0])
def test_what_may_be_magnitudes_loads_as_energy_with_a_warning(head, peak):
    energy, doubts = PHOTONS / NM, []
    data = (head + text(NM, energy * peak / energy.max())).encode()
    for units in (None, "energy"):
        star = read_spectrum(Curve(file="star"), data, BAND, units, on_doubt=doubts.append)
        np.testing.assert_allclose(star.at(NM), PHOTONS)
        assert len(doubts) == 1
    assert "set source.spectrum_units" in doubts[0]


@pytest.mark.parametrize("brightest", [-1.4, 0.6, 12.0])
def test_what_shows_itself_to_be_magnitudes_is_never_taken_for_energy(brightest):
    magnitudes = brightest + np.linspace(0, 1.3, len(NM))
    for data in ("# in AB mag\n" + text(NM, magnitudes), text(NM, magnitudes, 0 * NM + 70)):
        with pytest.raises(InputError, match="could be magnitudes"):
            spectrum(data, column=1)
    with pytest.raises(InputError, match=r"is negative at .*spectrum_units"):
        spectrum(text(NM, magnitudes - brightest - 1))


@pytest.mark.parametrize(("head", "peak"), [("", 1e-13), ("", 1.0), ("", 4e4), ("nm flux\n", 12), ("# in erg/s\n", 12)])
def test_what_can_only_be_energy_needs_no_units(head, peak):
    energy = PHOTONS / NM
    np.testing.assert_allclose(spectrum(head + text(NM, energy * peak / energy.max())).at(NM), PHOTONS)


def test_a_recording_keeps_the_reading_that_it_was_made_with():
    packed = {"config": {"instrument": {"channels": 4}, "source": {"spectrum": "a"}}, "files": {"a": b"400 9\n1000 9"}}
    assert np.diff(build_model(Settings.unpack(packed, "old.ftr")).camera.share).min() > 0


def test_only_the_band_matters():
    curve = throughput("200;-9e4\n210;NaN\n220;33575\n400;20\n1000;40\n1100;Inf\n1200;\n1300;5")
    assert curve.at(np.array([700.0])) == pytest.approx(0.3)


def test_a_filter_that_has_fallen_to_zero_covers_the_band():
    assert throughput("5400 0.001\n6000 0.5\n7000 0").at(np.array([450, 539, 600, 900])).tolist() == [0, 0, 0.5, 0]
    for unknown in ("540 0.1\n600 0.5\n700 0", "100 0\n200 0.5\n300 0"):
        with pytest.raises(InputError, match="does not cover"):
            throughput(unknown)


def test_padding_is_no_fault_but_lost_data_is():
    head = "Name: A1" + "\0" * 300 + "\nWave;Dark;Reflectance\n[nm];[counts];[%]\n"
    assert throughput(head + "400;9;0,5\n1000;9;1,0\n\0\0", column="Reflectance").values.tolist() == [0.005, 0.01]
    with pytest.raises(InputError, match="line 2"):
        throughput("400,0.1\n700,0.\0\0\0" + "25\n1000,0.3")


@pytest.mark.parametrize("label", ["Reflectance [%]", "reflectance (%)", "Reflectance / %", "Reflectance %"])
def test_a_column_is_named_without_its_unit(label):
    assert throughput(f"nm,T [%],{label}\n400,1,20\n1000,1,30", column="Reflectance").values.tolist() == [0.2, 0.3]


def test_a_vendors_workbook_with_notes_beside_the_numbers():
    def workbook():
        book.save(file := io.BytesIO())
        return file.getvalue()

    book = openpyxl.Workbook()
    notes = ["Product raw data", "Item #", "DISCLAIMER: typical values", 2019, *[None] * 99]
    book.active.append([None, None, "Wavelength (nm)", "% Transmission"])
    for note, nm in zip(notes, NM, strict=False):
        book.active.append([note, None, nm, nm / 20])
    book.create_sheet("About").append(["No numbers here"])
    np.testing.assert_allclose(throughput(workbook()).values, NM / 2000)
    other = book.create_sheet("45°")
    other.append([400, 0.5])
    other.append([1000, "0.25"])
    with pytest.raises(InputError, match='sheet = "NAME"'):
        throughput(workbook())
    assert throughput(workbook(), sheet="45°").values.tolist() == [0.5, 0.25]


@pytest.mark.parametrize(
    ("data", "name"),
    [
        (b"\x89HDF\r\n\x1a\n" + bytes(999), "HDF5"),
        (b"\xd0\xcf\x11\xe0" + bytes(999), r"\.xls"),
        (b"MATLAB 5.0 MAT-file" + bytes(99), "MATLAB"),
        (b"PK\x03\x04" + bytes(99) + b"xl/workbook.xml", "damaged xlsx"),
        (fits.PrimaryHDU().header.tostring().encode(), "FITS, or holds no single table"),
    ],
)
def test_a_format_that_is_not_read_is_named(data, name):
    with pytest.raises(InputError, match=name):
        throughput(data)


def test_labview_headers_and_comments_are_not_data(tmp_path):
    segment = "Channels\t2\t\nSamples\t2\t2\t\nX0\t0,0E+0\t0,0E+0\nDelta_X\t1\t1\n***End_of_Header***\t\t\n"
    segment += "X_Value\ta\tb\tComment\n\t1,5\t2,5\tlamp on\n\t3,5\t4,5\n\t\n"
    (tmp_path / "a.lvm").write_text(
        "LabVIEW Measurement\t\nWriter_Version\t2\n***End_of_Header***\t\n\t\n" + 2 * segment
    )
    assert read_numbers(tmp_path / "a.lvm", 2).tolist() == [[1.5, 2.5], [3.5, 4.5]] * 2
    (tmp_path / "a.lvm").write_text((tmp_path / "a.lvm").read_text() + "Channels\t2\n\t5,5\t6,5\n")
    with pytest.raises(InputError, match="header, which does not end"):
        read_numbers(tmp_path / "a.lvm", 2)


def test_every_public_file_reads_rightly(shared):
    def read(name):
        return (shared / "data/curves" / name).read_bytes()

    blue, red = np.array([[460.0], [880.0]])
    for name, units in [("star_feige110_oke.dat", "ab_mag"), ("star_grw70_calspec.fits", None)]:  # both are hot
        star = spectrum(read(name), units, (450, 900))
        assert 4 < star.at(blue) / star.at(red) < (880 / 460) ** 3
    for options in ({}, {"column": 1}):
        with pytest.raises(InputError, match="spectrum_units"):
            spectrum(read("star_feige110_oke.dat"), band=(450, 900), **options)
    for name in ("filter_sdss_r.ecsv", "filter_sdss_r_svo.xml"):
        assert throughput(read(name)).at(np.array([460, 620, 900])) == pytest.approx([0, 0.49, 0], abs=0.02)
        camera = build_model(from_dict({"instrument": {"throughput": [name]}}, folder=shared / "data/curves")).camera
        assert 2 * np.pi / np.average(camera.k, weights=camera.share) == pytest.approx(614, abs=6)
    assert throughput(read("spectrometer_ocean.txt"), (450, 750)).at(np.array([500.0])) == pytest.approx(
        0.106, abs=0.001
    )
    assert throughput(read("spectrometer_avantes.ttt"), (450, 700), column="Transmittance").values[-1] == pytest.approx(
        0.314912
    )
    scan = read_numbers(shared / "data/labview/three-channels.lvm", 3)
    assert (scan.shape, scan[0].tolist()) == ((200, 3), [0.05253, 0.234571, 0.24444])
