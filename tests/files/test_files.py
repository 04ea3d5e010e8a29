"""Configurations, curves and tables, as people save them."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sim_camera.light import Light
from support import cli
from tracker.config.schema import Curve
from tracker.config.settings import from_dict, load
from tracker.errors import InputError
from tracker.files.curves import read_throughput
from tracker.files.spectra import read_spectrum
from tracker.files.table import read_table
from tracker.optics.model import build_model

BAND = (450.0, 950.0)
WAVELENGTHS = np.array([400.0, 512.5, 700.0, 825.0, 1000.0])
VALUES = np.array([0.125, 0.8, 0.95, 0.5, 0.02])


def throughput(text, **options):
    return read_throughput(Curve(file="qe.csv", **options), text if isinstance(text, bytes) else text.encode(), BAND)


@given(
    delimiter=st.sampled_from([",", ", ", ";", "\t", " ", "   "]),
    comma=st.booleans(),
    quoted=st.booleans(),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "latin-1"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    unit=st.sampled_from([("nm", 1), ("µm", 1e-3), ("Å", 10)]),
    title=st.sampled_from(["", "Quantum efficiency at -60 °C, 2024\n\n", "# a comment, 1, 2\n", "iXon 888\n"]),
    header=st.booleans(),
    percent=st.booleans(),
    backward=st.booleans(),
    tail=st.sampled_from(["", "\n\n", "\nEnd of data\n"]),
)
@settings(max_examples=500)
def test_a_curve_reads_the_same_however_it_is_saved(
    delimiter, comma, quoted, encoding, newline, unit, title, header, percent, backward, tail
):
    quoted = quoted or (comma and "," in delimiter)
    rows = [
        [f"{w * unit[1]:.6g}", f"{v * (100 if percent else 1):.6g}"] for w, v in zip(WAVELENGTHS, VALUES, strict=True)
    ]
    rows = [[f"Wavelength ({unit[0]})", "QE"]] * header + [
        [c.replace(".", "," if comma else ".") for c in row] for row in rows[:: -1 if backward else 1]
    ]
    text = title + "\n".join(delimiter.join(f'"{cell}"' if quoted else cell for cell in row) for row in rows) + tail
    curve = throughput(text.replace("\n", newline).encode(encoding))
    np.testing.assert_allclose(curve.wavelength_nm, WAVELENGTHS)
    np.testing.assert_allclose(curve.values, VALUES)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("400,.1,.2\n1000,.3,.4", "several value columns.*column = N"),
        ("100,.1\n20000,.3", "could be in nm or angstrom.*wavelength_unit"),
        ("500,.1\n1000,.3", "does not cover the band.*band_nm"),
        ("wavelength (nm),T\n4000,.1\n10000,.3", "does not cover"),
        ("400,.1\n700,n/a\n800,.2\n1000,.3", "line 2, column 1: 'n/a' is not a number"),
        ("400,.1\n700,\n800,.2\n1000,.3", "line 2, column 1: the value is missing"),
        ("300,approx .1\n400,.1\n700,.2\n1000,.3", "line 1, column 1: 'approx .1' is not a number"),
        ("400,.1\n#REF!,.2\n800,.2\n1000,.3", "line 2, column 0: '#REF!' is not a number"),
        ("300,O.1\n400,.1\n700,.2\n1000,.3", "line 1, column 1"),
        ("400,.1\n800,.2\n700,.2\n1000,.3", "line 3.*out of order"),
        ("400;0.5\n700;0,5\n1000;1", "mixes decimal marks"),
        ("400;12,500\n700;13,250\n1000;14", "decimals or thousands.*decimal ="),
        ("400,0,5\n700,1\n800,0,25\n1000,0,5", "line 2"),
        ("x\n630 0.7\n740 0.6\n960| 0.5\n99|.5\ny", "line 2: these numbers are not laid out"),
        ("400,500\n1000,3", "neither a fraction nor a percentage"),
        ("nm,Absorbance\n400,.5\n1000,3", "logarithmic"),
        ("400,1\n700,-1\n1000,1", "negative at 700"),
        ("", "no table of numbers"),
        (b"PK\x03\x04\x00\x00binary" * 9, "not text"),
    ],
)
def test_an_unclear_curve_names_its_cause(text, message):
    with pytest.raises(InputError, match=message):
        throughput(text)


def test_settings_settle_an_unclear_curve():
    assert throughput("nm,a,b\n400,.1,.2\n1000,.3,.4", column="b").values.tolist() == [0.2, 0.4]
    assert throughput("100,.1\n20000,.3", wavelength_unit="angstrom").wavelength_nm.tolist() == [10, 2000]
    assert throughput("400;12,500\n1000;14", decimal=",").values.tolist() == [0.125, 0.14]
    assert throughput("Wavelength,QE\n-,-\n400,０.５\n1000,.6").values.tolist() == [0.5, 0.6]
    assert throughput("QE,Wavelength\n.5,400\n.6,1000").values.tolist() == [0.5, 0.6]


def test_a_lone_column_with_commas_needs_the_decimal_mark():
    with pytest.raises(InputError, match="--decimal"):
        read_table(b"1,5\n2,25\n", "scan", least_columns=1, decimal=None, decimal_setting="--decimal")
    assert read_table(b"1,5\n2,25\n", "scan", least_columns=1, decimal=",", decimal_setting="").values.tolist() == [
        [1.5],
        [2.25],
    ]


@given(st.binary(max_size=200) | st.text('0123456789.,;e- \t\n"#%nm', max_size=120).map(str.encode))
@settings(max_examples=600)
def test_any_bytes_give_a_sound_curve_or_a_clear_error(data):
    try:
        curve = throughput(data)
    except InputError as error:
        assert "qe.csv" in str(error)
    else:
        assert np.isfinite(curve.values).all()
        assert (np.diff(curve.wavelength_nm) > 0).all()


def test_one_star_in_all_three_units():
    wavelength = np.linspace(400, 1000, 50)
    photons = wavelength**-1.5
    for units, values in {
        "photons": photons,
        "energy": photons / wavelength,
        "ab_mag": -2.5 * np.log10(photons * wavelength),
    }.items():
        text = "\n".join(f"{w} {v}" for w, v in zip(wavelength, values, strict=True))
        np.testing.assert_allclose(
            read_spectrum(Curve(file="star"), text.encode(), BAND, units).values,
            photons / np.interp(450, wavelength, photons),
            rtol=1e-3,
        )


def test_a_spectrum_file_of_a_black_body_equals_its_temperature(tmp_path):
    wavelength = np.linspace(400, 1000, 2000)
    np.savetxt(
        tmp_path / "star.dat",
        np.column_stack([wavelength, wavelength**-5 / np.expm1(1.438776877e7 / wavelength / 3500)]),
    )
    ours = [
        from_dict({"instrument": {"channels": 4}, "source": source}, folder=tmp_path)
        for source in ({"spectrum": "star.dat"}, {"temperature_k": 3500})
    ]
    np.testing.assert_allclose(*(build_model(one).response.mean_k for one in ours), rtol=1e-7)
    np.testing.assert_allclose(*(Light(one).share for one in ours), rtol=1e-5)


def test_every_measured_curve_loads(shared):
    folder = shared / "data/curves"
    curves = {"throughput": ["qe_ixon888_sparc4.csv", "filter_dichroic_sparc4_r.csv"]}
    for source in (
        {"spectrum": "star_g2v_pickles.csv"},
        {"spectrum": "star_hr7950_hamuy.dat", "spectrum_units": "ab_mag"},
    ):
        camera = build_model(from_dict({"instrument": curves, "source": source}, folder=folder)).camera
        assert 550 < 2 * np.pi / camera.k[camera.share.argmax()] < 690  # the r band
    with pytest.raises(InputError, match="spectrum_units"):
        build_model(from_dict({"source": {"spectrum": "star_hr7950_hamuy.dat"}}, folder=folder))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_configuration_from_a_windows_editor(tmp_path, encoding, caplog):
    (tmp_path / "curves").mkdir()
    (tmp_path / "curves" / "qe.csv").write_text("400,1\n1000,1")
    text = "# 0.5 µm\r\n[service]\r\nname = 'Süd'\r\n[instrument]\r\nthroughput = ['curves\\qe.csv']\r\n"
    (tmp_path / "a.toml").write_bytes(text.encode(encoding))
    loaded = load(tmp_path / "a.toml")
    assert loaded.config.service.name == "Süd"
    assert ("read as Windows-1252" in caplog.text) == (encoding == "cp1252")
    assert list(loaded.files.values()) == [b"400,1\n1000,1"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[modulation]\nbins = 2", "modulation.bins must be an integer ≥ 3 and ≤ 256, not 2"),
        ("[modulation]\nkind = 'sine'", 'modulation.kind must be "ramp" or "step"'),
        ("[control]\ngian = 1", "unknown key 'control.gian'. Did you mean gain?"),
        ("[contrl]", "unknown key 'contrl'. Did you mean control?"),
        ("[control]\nlimit_nm = nan", "control.limit_nm must be a number > 0"),
        ("[control]\nclosed = 'no'", "control.closed must be true or false"),
        ("[detector]\nbias_adu = [1, 2]", "detector.bias_adu must be one number, or 80"),
        ("[detector]\nread_noise_e = -1", "detector.read_noise_e must be a number ≥ 0"),
        ("[instrument]\nchannels = 100000", "instrument.channels must be an integer ≥ 1 and ≤ 4096"),
        ("[instrument]\nband_nm = [0.45, 0.95]", "instrument.band_nm must be a list of 2, each a number ≥ 10"),
        ("[instrument]\nband_nm = [950, 450]", "band_nm must give the shorter wavelength first"),
        ("[instrument]\nthroughput = ['gone.csv']", "instrument.throughput: cannot read"),
        ("[endpoints]\nframes = '127.0.0.1:5550'", "endpoints.frames: must be tcp://HOST:PORT or ipc://PATH"),
        (
            "[endpoints]\ncommands = 'tcp://0.0.0.0:5553'",
            "endpoints.commands can be reached from other computers, so it needs CURVE",
        ),
        ("[control\n", "not valid TOML"),
    ],
)
def test_a_mistake_names_the_file_the_key_and_what_is_allowed(tmp_path, text, message):
    (tmp_path / "a.toml").write_text(text)
    with pytest.raises(InputError) as caught:
        load(tmp_path / "a.toml")
    assert str(caught.value).startswith(str(tmp_path / "a.toml"))
    assert message in str(caught.value)


def test_the_command_prints_a_mistake_as_one_line(tmp_path):
    (tmp_path / "a.toml").write_text("[modulation]\nbins = 2")
    assert len(cli("run", "--config", tmp_path / "a.toml", status=2).stderr.splitlines()) == 1
