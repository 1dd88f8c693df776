"""Child processes that start in milliseconds, because a fork server has done their imports."""

import contextlib
import ctypes
import multiprocessing
import os
import socket
import sys
import time

import jax

_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(
    [
        *(f"amc_jax.commands.{name}" for name in ("demo", "sweep", "tune")),
        "amc_jax.report.page",
        "transformers.models.auto.tokenization_auto",
        "tests.support.checks",
    ]
)


def _enter(function, args, variables):
    os.environ |= variables
    code = function(*args)
    # A forked child skips `atexit`, where hosts wait for each other. One left behind would abort.
    jax.distributed.shutdown()
    sys.exit(code)


@contextlib.contextmanager
def started(function, *args, devices=1):
    variables = {
        "XLA_FLAGS": f"{os.environ['XLA_FLAGS']} --xla_force_host_platform_device_count={devices}"
    }
    process = _CONTEXT.Process(target=_enter, args=(function, args, variables))
    process.start()
    try:
        yield process
    finally:
        process.kill()
        process.join()


def exit_code(process):
    process.join(240)
    return process.exitcode


def run(function, *args, devices=1):
    with started(function, *args, devices=devices) as process:
        return exit_code(process)


def wait_until(condition):
    deadline = time.monotonic() + 180
    while not (found := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.002)
    return found


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def drop_file_rights():
    """Root then obeys file modes, on this thread and those that it starts."""
    header, no_capabilities = (ctypes.c_uint32 * 2)(0x20080522, 0), (ctypes.c_uint32 * 6)()
    assert ctypes.CDLL(None).capset(header, no_capabilities) == 0
