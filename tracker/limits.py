"""Sizes beyond which input is refused. All are well above real use."""

CHANNELS = 4096
BINS = 256
PIXELS = 2**19  # in the images of one stroke
SAMPLES = 131_072  # bins × channels
DELAY_STROKES = 12
FORECAST_STROKES = 64
HORIZON_STROKES = DELAY_STROKES + 8 + FORECAST_STROKES  # with room for a line's lag
TELESCOPES = 8
FEEDFORWARD_NM = 1e13
STAMP_NS = 10 * 10**9  # between a stream's time stamp and now: beyond it, the stamp is stale or in TAI
FRAME_BYTES = 2 * 2**20
COMMAND_BYTES = 64 * 2**10
CONFIG_BYTES = 2**20
CURVE_BYTES = 16 * 2**20
UNPACKED_BYTES = 128 * 2**20  # of a compressed table
CALIBRATION_BYTES = 64 * 2**20
SCAN_BYTES = 512 * 2**20
RECORD_BYTES = 256 * 2**20
LOWEST_ADU = -1e9
HIGHEST_ADU = 1e11
