"""What both commands do before and after Typer."""

import gc
import importlib
import io
import logging
import os
import sys
from contextlib import suppress

from tracker.errors import InputError


class _ToStandardError(logging.Handler):
    """It looks the stream up for each line, so that a progress bar can take it over, and keep lines above itself."""

    def emit(self, record: logging.LogRecord) -> None:
        with suppress(OSError, ValueError):  # a log that is full or closed must not stop the loop
            sys.stderr.write(self.format(record) + "\n")
            sys.stderr.flush()


def launch(module: str) -> None:
    """Run the module's `app`. A user's mistake ends in one line, with status 2."""
    # Before NumPy loads: the matrices are small, and BLAS threads would spin on the loop's CPUs.
    for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ[name] = "1"
    gc.set_threshold(200_000)  # imports and compiling make many objects, and little garbage
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # units must not crash an ASCII terminal
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s", handlers=[_ToStandardError()])
    for name in ("fringe-tracker", "fringe-sim"):
        logging.getLogger(name).setLevel(logging.INFO)
    try:
        importlib.import_module(module).app()
    except InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
    finally:
        gc.freeze()  # spares the interpreter its slow last collection
