"""One line a delay line: a forecast and a reading in, setpoints out."""
