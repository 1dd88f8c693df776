"""Every particle's simulator, in one JVM."""

import bisect
import contextlib
import functools
import itertools
import logging
import os
import shutil
import subprocess
import threading
import time
from collections.abc import Iterator
from typing import Any

from amc_jax.envs.suite import numbered_task
from amc_jax.errors import ServiceError, missing_extra, require
from amc_jax.util import process

_LEFT_OUT = ("5-1", "5-2", "9-1", "9-2", "9-3", "10-1", "10-2")  # As in AgentGym's numbering.
_JVM_FLAGS = [
    # Constant identity hashes fix the order of the simulator's sets, so replays repeat.
    "-XX:+UnlockExperimentalVMOptions",
    "-XX:hashCode=2",
    # Calls are serial, and this collector keeps the heap close to what is live.
    "-XX:+UseSerialGC",
    "-Xms640m",
    "-Xmn192m",
    "-XX:MaxTenuringThreshold=1",
]


class Jvm:
    """One Java process and its pool of simulators. It starts when needed, and again if it dies."""

    def __init__(self) -> None:
        self._lock = threading.RLock()  # Simulators share a random generator and an id counter.
        self._gateway: Any = None
        self._idle: list[Any] = []
        self._while_running = contextlib.ExitStack()
        self.process: Any = None
        self.last_call = 0.0  # When it ended.

    @functools.cached_property
    def topics(self) -> list[str]:
        return [name for id_, name in _constants().ID2TASK.items() if id_ not in _LEFT_OUT]

    @contextlib.contextmanager
    def calling(self) -> Iterator[None]:
        _constants()  # Without the package there is no py4j either, and this says what to do.
        from py4j.protocol import Py4JError

        with self._lock:
            try:
                yield
            except Py4JError as error:
                raise ServiceError(f"The SciWorld simulator failed: {error!s:.300}") from error
            finally:
                self.last_call = time.monotonic()

    def acquire(self) -> Any:
        with self.calling():
            if self.process is None or self.process.poll() is not None:
                self._start()
            if self._idle:
                return self._idle.pop()
            return self._gateway.jvm.scienceworld.runtime.pythonapi.PythonInterface()

    def release(self, simulator: Any) -> None:
        with self._lock:
            if self.holds(simulator):
                self._idle.append(simulator)

    def holds(self, simulator: Any) -> bool:
        is_alive = self._gateway is not None and self.process.poll() is None
        return is_alive and simulator._gateway_client is self._gateway._gateway_client

    @contextlib.contextmanager
    def borrowed(self) -> Iterator[Any]:
        with self.calling():
            simulator = self.acquire()
            yield simulator
            self.release(simulator)

    @functools.cached_property
    def first_tasks(self) -> list[int]:
        """The number of each topic's first task, then the number of tasks."""
        with self.borrowed() as simulator:
            counts = [simulator.getTaskMaxVariations(topic) for topic in self.topics]
        return [0, *itertools.accumulate(counts)]

    def load(self, simulator: Any, task: int, gold_path: bool = False) -> None:
        task = numbered_task(str(task), self.first_tasks[-1])
        topic = bisect.bisect_right(self.first_tasks, task) - 1
        simulator.load(self.topics[topic], task - self.first_tasks[topic], "", gold_path)

    @property
    def next_id(self) -> int:
        """The id of the next object made. Every load resets it, so each episode keeps its own."""
        return self._get_next_id()

    @next_id.setter
    def next_id(self, number: int) -> None:
        self._set_next_id(number)

    def close(self) -> None:
        with self._lock:
            if self.process is not None:
                if self._gateway is not None:
                    self._gateway.close()
                    # Or each Java object that is collected later calls the dead process.
                    self._gateway._gateway_client.is_connected = False
                self.process.kill()
                self.process.wait()
                self.process.stdin.close()
            self.process = self._gateway = None
            self._idle = []
            self._while_running.close()

    def _start(self) -> None:
        from py4j import java_gateway

        require(
            shutil.which("java"),
            "SciWorld needs Java. Install it: `sudo apt-get install default-jre-headless`, "
            "or `brew install openjdk` on macOS.",
        )
        self.close()
        # Its failures reach us as errors.
        self._while_running.enter_context(process.quieted("py4j", logging.CRITICAL))
        # py4j's own launcher runs Python between fork and exec, which JAX's threads make unsafe.
        classpath = os.pathsep.join([java_gateway.find_jar_path(), _constants().JAR_PATH])
        server = ["py4j.GatewayServer", "--die-on-broken-pipe", "--enable-auth", "0"]
        self.process = subprocess.Popen(
            ["java", "-classpath", classpath, *_JVM_FLAGS, *server],
            cwd=_constants().BASEPATH,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            start_new_session=True,  # Ctrl-C is for us to handle.
        )
        port = self.process.stdout.readline().strip()
        if not port.isdigit():
            raise ServiceError("SciWorld's JVM did not start. Check that `java -version` works.")
        # The gateway runs any code, so other users of this host must not reach it.
        token = self.process.stdout.readline().strip().decode()
        threading.Thread(target=_discard, args=[self.process.stdout], daemon=True).start()
        parameters = java_gateway.GatewayParameters(port=int(port), auth_token=token)
        self._gateway = java_gateway.JavaGateway(gateway_parameters=parameters)
        ids = self._gateway.jvm.util.UniqueIdentifier
        self._get_next_id, self._set_next_id = ids.count, getattr(ids, "count_$eq")


def _constants() -> Any:
    try:
        from scienceworld import constants
    except ImportError:
        raise missing_extra("SciWorld", "sciworld") from None
    return constants


def _discard(output: Any) -> None:
    with output:
        while output.read1():
            pass
