import functools
import gc
import importlib.metadata
import importlib.util
import logging
import os
import shutil

import pytest

from tests.support import backbones
from tests.support.agents import TRACING_OFF
from tests.support.chat_server import ChatServer

_FRAMEWORKS = ("agents", "anthropic", "inspect_ai", "langgraph", "minisweagent", "smolagents")
_NEEDS = {
    "java": lambda: shutil.which("java") and importlib.util.find_spec("scienceworld"),
    "torch": lambda: importlib.util.find_spec("torch") and importlib.util.find_spec("peft"),
    "agents": lambda: all(map(importlib.util.find_spec, _FRAMEWORKS)),
    "bench": lambda: shutil.which("java") and importlib.util.find_spec("textworld_express"),
    "ray": lambda: importlib.util.find_spec("ray"),
    "chromium": lambda: shutil.which("chromium") and importlib.util.find_spec("playwright"),
}


def pytest_addoption(parser):
    parser.addoption("--accelerator", action="store_true", help="for tests/accelerator")


def pytest_configure(config):
    config.addinivalue_line("markers", f"needs(name): skips without one of {', '.join(_NEEDS)}")
    config.addinivalue_line("markers", "slow: runs only with AMC_JAX_TEST_ALL=1, as in .ci/run")
    for name in [name for name in os.environ if "OPENAI_" in name or "ANTHROPIC_" in name]:
        os.environ.pop(name, None)
    os.environ |= TRACING_OFF | {
        "HF_HUB_OFFLINE": "1",
        "MSWEA_GLOBAL_CONFIG_DIR": str(config.rootpath / ".pytest_cache" / "mini-swe-agent"),
        "JAX_COMPILATION_CACHE_DIR": str(config.rootpath / ".pytest_cache" / "jax"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        "RAY_worker_niceness": "0",  # At Ray's 15, the other tests starve its workers.
    }
    if config.getoption("accelerator"):
        os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # The workers share the card.
        import jax

        if jax.default_backend() == "cpu":
            raise pytest.UsageError("JAX sees no GPU or TPU. See docs/scaling.md for the install.")
    else:
        os.environ["JAX_PLATFORMS"] = "cpu"
        # Compiling takes most of our time.
        os.environ["XLA_FLAGS"] = "--xla_backend_optimization_level=1"
        if importlib.metadata.version("jaxlib").startswith("0.10."):  # An unknown flag is fatal.
            os.environ["XLA_FLAGS"] += (
                " --xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
            )


def pytest_collection_finish():
    gc.freeze()  # Or each full collection walks all that the tests have imported.


def pytest_runtest_setup(item):
    runs_slow = os.environ.get("AMC_JAX_TEST_ALL") or item.config.getoption("accelerator")
    if item.get_closest_marker("slow") and not runs_slow:
        pytest.skip("slow; AMC_JAX_TEST_ALL=1 runs it")
    for mark in item.iter_markers("needs"):
        if not _NEEDS[mark.args[0]]():
            give_up = pytest.fail if os.environ.get("AMC_JAX_TEST_ALL") else pytest.skip
            give_up(f"needs {mark.args[0]}, which .ci/run installs")


@pytest.fixture(autouse=True)
def plain_logging():
    """The command takes over our logger, which would hide later messages from caplog."""
    yield
    logger = logging.getLogger("amc_jax")
    logger.handlers, logger.propagate = [], True


@pytest.fixture(scope="session")
def backbone(tmp_path_factory):
    """From a family to the folder of a tiny model, which no test may change."""
    return functools.cache(lambda family: backbones.save(family, tmp_path_factory.mktemp(family)))


@pytest.fixture
def server():
    with ChatServer() as running:
        yield running
