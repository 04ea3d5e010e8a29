"""One row a stroke, for telemetry and metrics."""

import numpy as np

SAMPLES_KEPT = 1024
SAMPLE = np.dtype(
    [
        ("stroke", "i8"),
        ("state", "i8"),
        ("setpoint_nm", "f8"),
        ("position_nm", "f8"),
        ("opd_nm", "f8"),
        ("opd_sigma_nm", "f8"),
        ("snr", "f8"),
        ("flux_e", "f8"),
    ]
)
