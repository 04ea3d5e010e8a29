"""Real processes that start in a fraction of the time: forks of one that has already imported the product."""

import fcntl
import multiprocessing
import os
import runpy
import signal
import subprocess
import sys
from contextlib import suppress

# The server ignores this process's path.
os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [os.environ.get("PYTHONPATH"), os.path.dirname(__file__)]))
_FORKS = multiprocessing.get_context("forkserver")  # the server has no threads, so it is safe to fork
_FORKS.set_forkserver_preload(
    ["sim_camera.app", "sim_camera.live", "tracker.cli.app", "preloaded"]
    + [f"tracker.service.{name}" for name in ("daemon", "helper", "loop")]
)


class Fork:
    """`python -m module words`, with as much of Popen's interface as the tests use."""

    def __init__(self, module, words, stdout, stderr, cwd=None, env=os.environ):
        """Its output is added to the files `stdout` and `stderr`, which may be the same."""
        self.args = [module, *map(str, words)]
        for path in (stdout, stderr):
            path.touch()
        setting = stdout, stderr, cwd or os.getcwd(), dict(env)
        self._process = _FORKS.Process(target=_run, args=(self.args, *setting))
        self._process.start()
        self.pid = self._process.pid

    def poll(self):
        return self._process.exitcode

    returncode = property(poll)

    def wait(self, timeout=None):
        self._process.join(timeout)
        if self.returncode is None:
            raise subprocess.TimeoutExpired(self.args, timeout)
        return self.returncode

    def send_signal(self, number):
        if self.poll() is None:
            with suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    def kill(self):
        self.send_signal(signal.SIGKILL)


def _end_with_the_tests():
    """Their pipe closes even after kill -9. A parent-death signal would wait for the server, which waits for us."""
    pipe = multiprocessing.parent_process().sentinel
    fcntl.fcntl(pipe, fcntl.F_SETOWN, os.getpid())
    fcntl.fcntl(pipe, fcntl.F_SETSIG, signal.SIGTERM)
    fcntl.fcntl(pipe, fcntl.F_SETFL, os.O_ASYNC)


def _run(argv, stdout, stderr, cwd, environment):
    os.setsid()
    _end_with_the_tests()
    for stream, path in ((1, stdout), (2, stderr)):
        with open(path, "ab") as file:
            os.dup2(file.fileno(), stream)
    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(environment)
    sys.argv = argv
    runpy.run_module(argv[0], run_name="__main__")
