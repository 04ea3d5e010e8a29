import numpy as np
from astropy.io import fits

from sim_camera.seeds import seeded
from tracker.files.fits_table import Table


def test_astropy_reads_the_rows_and_agrees_with_the_checksums(tmp_path):
    rng, path = seeded(0), tmp_path / "table.fits"
    fits.PrimaryHDU().writeto(path)
    for rows in (1, 7, 30_000):
        columns = {
            "NAME": rng.choice([b"a", b"three"], rows),
            "INDEX": rng.integers(-9, 9, (rows, 2), "i2"),
            "MAP": rng.random((rows, 2, 3)) < 0.5,
            "VALUE": rng.normal(size=(rows, 3)),
        }
        table = Table(f"T{rows}", {"VALUE": "m"}, tmp_path)
        for part in np.array_split(np.arange(rows), 3):
            table.add({key: own[part] for key, own in columns.items()})
        with path.open("ab") as file:
            table.write(file, {"EXTVER": 2})
        with fits.open(path) as hdus:
            hdus.verify("exception")
            hdu = hdus[f"T{rows}", 2]
            assert (hdu.verify_checksum(), hdu.verify_datasum(), hdu.columns["VALUE"].unit) == (1, 1, "m")
            for key, own in columns.items():
                np.testing.assert_array_equal(hdu.data[key], own.astype(str) if key == "NAME" else own)
    assert list(tmp_path.iterdir()) == [path]
