import math

import msgpack
import numpy as np
import pytest

from sim_camera.seeds import seeded
from tracker.acquisition.states import NAMES
from tracker.protocol.correction_layout import CorrectionLayout


@pytest.mark.parametrize("strokes", [0, 1, 15, 16, 32])  # a list's header grows at 16
def test_msgpack_reads_back_what_was_packed(strokes):
    rng, forecast_nm = seeded(0), np.zeros(strokes)
    layout = CorrectionLayout(forecast_nm)
    for stroke, t_ns in [(0, 0), (127, -1), (2**62 - 1, 2**64 - 1), (70_000, -(2**63)), (5, 10**18)]:
        for state in NAMES:
            for seen in (True, False):
                forecast_nm[:] = rng.normal(0, 1e6, strokes)
                setpoint_nm, opd_nm, sigma_nm, snr = rng.normal(0, 1e3, 4).tolist()
                packed = layout.pack(stroke, t_ns, (state, setpoint_nm, opd_nm if seen else math.nan, sigma_nm, snr))
                assert type(packed) is bytes
                assert msgpack.unpackb(packed) == {
                    "v": 1,
                    "stroke": stroke,
                    "t_ns": t_ns,
                    "state": state,
                    "setpoint_nm": setpoint_nm,
                    "opd_nm": opd_nm if seen else None,
                    "opd_sigma_nm": sigma_nm if seen else None,
                    "snr": snr,
                } | ({"forecast_nm": forecast_nm.tolist()} if strokes else {})
