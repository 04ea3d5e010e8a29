"""Many strokes at once must give what one at a time gives."""

import numpy as np
import pytest
from astropy.io import fits

from sim_camera.scene import LAB
from tracker.averaging.average import finish
from tracker.errors import InputError
from tracker.protocol.strokes import Stroke, Strokes
from tracker.recording.reduction import reduce
from tracker.recording.stored import StoredStrokes


def exposures(bench, strokes):
    """A search, a lock, darkness, a step and lost strokes."""
    taken = []

    def keep(exposure, _tracker):
        if exposure.stroke % 701 < 3:
            return None
        taken.append((exposure.stroke, exposure.counts, exposure.delay_line_nm))
        return exposure

    scene = {"start_nm": 9000, "dropouts": [[1.5, 0.1]], "steps": [[2, 650]]}
    bench.run(strokes, alter=keep, flux_e=bench.flux(10), modes=LAB, **scene)
    numbers, counts, positions_nm = zip(*taken, strict=True)
    return Strokes(np.array(numbers), np.array(counts, float), np.array(positions_nm), np.inf)


@pytest.mark.parametrize("channels", [4, 80])
def test_a_run_of_strokes_leaves_the_tracker_as_single_steps_do(bench, channels):
    strokes = exposures(bench(channels), 3000)
    single, batched = (bench(channels).tracker({"average": {"strokes": 250}}) for _ in range(2))
    for number, counts, position_nm in zip(*strokes[:3], strict=True):
        single.step(Stroke(int(number), counts, position_nm))
    for first in range(0, len(strokes.numbers), 499):
        batched.run(Strokes(*(array[first : first + 499] for array in strokes[:3]), np.inf))
    changes = single.take_changes()
    assert len(changes) >= 4
    assert batched.take_changes() == changes
    assert batched.status() == pytest.approx(single.status())
    assert len(single.windows) >= 10
    for ours, theirs in zip(batched.windows, single.windows, strict=True):
        ours, theirs = finish(batched.models[0], ours)[0], finish(single.models[0], theirs)[0]
        assert (ours["first_stroke"], ours["strokes"]) == (theirs["first_stroke"], theirs["strokes"])
        assert ours["delay_nm"] == pytest.approx(theirs["delay_nm"], abs=1e-6)


def test_a_cube_of_many_pieces_gives_every_window_in_order(bench, tmp_path):
    opds_nm, lengths = np.linspace(-100, 100, 4), [1638, 1000, 1000, 362]
    cube = np.repeat([bench(80).light.mean(opd, 1e5, 0.9) for opd in opds_nm], lengths, axis=0)
    cube[819:1638] = np.nan  # the whole of the second piece
    np.save(tmp_path / "cube.npy", cube)
    averages = list(reduce(StoredStrokes(tmp_path / "cube.npy", bench(80).settings)))
    assert [average["strokes"] for average in averages] == [819, *lengths[1:]]
    assert [average["opd_nm"] for average in averages] == pytest.approx(opds_nm, abs=1e-3)


@pytest.mark.parametrize("numbers", [["a", "b"], [0.5, np.nan], [[0, 1], [2, 3]], [-5, -4]])
def test_a_fits_table_with_odd_stroke_numbers_is_refused(bench, tmp_path, numbers):
    image = fits.PrimaryHDU(np.ones((2, 8, 80)), fits.Header({"STROKE0": 0}))
    table = np.zeros(2, [("stroke", np.array(numbers).dtype, np.shape(numbers)[1:]), ("delay_line_nm", float)])
    table["stroke"] = numbers
    fits.HDUList([image, fits.BinTableHDU(table, name="STROKES")]).writeto(tmp_path / "odd.fits")
    with pytest.raises(InputError, match="damaged"):
        list(reduce(StoredStrokes(tmp_path / "odd.fits", bench(80).settings)))
