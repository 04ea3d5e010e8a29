"""One line a delay line: a disturbance in, setpoints out."""
