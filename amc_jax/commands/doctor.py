"""The command `doctor`: what this machine can do, in lines that are safe to paste anywhere."""

import asyncio
import contextlib
import dataclasses
import importlib.metadata
import os
import platform
import re
import shutil
import subprocess
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import jax
import numpy as np

from amc_jax.backbone import attention, kernel_check, packing, sharding, weights
from amc_jax.backbone.decoder import Decoder
from amc_jax.backbone.prefix_cache import PrefixCache
from amc_jax.backbone.spec import Spec
from amc_jax.commands.run import hosts
from amc_jax.commands.run.worker import make_sampler
from amc_jax.config.schema import Config
from amc_jax.envs.registry import open_suite
from amc_jax.errors import AmcError
from amc_jax.protocols import Request
from amc_jax.training import memory
from amc_jax.util import api_keys, concurrency

_PACKAGES = "amc-jax jax jaxlib flax optax orbax-checkpoint grain transformers openai"
_ACCELERATOR_PACKAGES = re.compile(r"jax.cuda|nvidia.cudnn|libtpu")
# Two layers with the head size of every supported backbone, and 30 million weights.
_PROBE = Spec(1024, 1024, 4096, 8, 2, 128, (0, 1))
_PROBE_TOKENS = 1024
_TIMEOUT = 30.0
_SECRET_NAME = re.compile("KEY|TOKEN|SECRET|PASSWORD|PROXY", re.IGNORECASE)


def examine(config: Config) -> Iterator[tuple[str, bool]]:
    """Each line, and whether its check passed. A check that fails does not stop the others."""
    checks: dict[str, Callable[[Config], str]] = {
        "system": _system,
        "versions": _versions,
        "devices": _devices,
        "kernel": _kernel,
        "speed": _speed,
        "java": _java,
        "policy": _policy,
    }
    for name, check in checks.items():
        try:
            finding, passed = check(config), True
        except Exception as error:
            kind = "" if isinstance(error, AmcError) else f"{type(error).__name__}: "
            finding, passed = f"FAILED. {kind}{error}", False
        yield f"{name:<10}{' '.join(_without_secrets(finding, config).split()):.600}", passed


def _system(config: Config) -> str:
    return f"{platform.platform()}, {os.cpu_count()} cores, Python {platform.python_version()}"


def _versions(config: Config) -> str:
    found = {
        d.name.lower().replace("_", "-"): d.version
        for d in importlib.metadata.distributions()
        if d.name
    }
    names = [*_PACKAGES.split(), *sorted(filter(_ACCELERATOR_PACKAGES.match, found))]
    return ", ".join(f"{name} {found.get(name, 'missing')}" for name in names)


def _devices(config: Config) -> str:
    hosts.join(config)
    device = jax.local_devices()[0]
    limit = memory.available(device)
    text = (
        f"{jax.local_device_count()} x {device.device_kind} on each of {jax.process_count()} hosts"
    )
    text += f", with {limit / 1e9:.1f} GB each" if limit else ""
    if device.platform == "cpu" and shutil.which("nvidia-smi"):
        text += ". If there is a GPU, JAX does not see it: pip install 'jax[cuda13]'"
    return text


def _choice(config: Config) -> tuple[str, np.dtype]:
    kind = attention.platform_of(jax.local_devices()[0])
    dtype = weights.compute_dtype(config.value.dtype, kind)
    return attention.choose_kernel(kind, dtype, _PROBE.head_dim, config.value.attention), dtype


def _kernel(config: Config) -> str:
    kernel, dtype = _choice(config)
    if kernel == "blockwise":
        return f"blockwise, in {dtype}. There is no fused kernel to check."
    if kernel_check.trusted(kernel, _PROBE, dtype, sharding.make_mesh(local=True)) != kernel:
        raise AmcError(f"{kernel} fails in {dtype}, or differs. The slower blockwise one is used.")
    return f"{kernel}, in {dtype}, agrees with plain attention in values and gradients."


def _speed(config: Config) -> str:
    (kernel, dtype), mesh = _choice(config), sharding.make_mesh(local=True)
    frozen = weights.placed(weights.random_weights(_PROBE, 0), dtype, mesh)
    decoder = Decoder(_PROBE, frozen, kernel=kernel_check.trusted(kernel, _PROBE, dtype, mesh))
    cache, times = PrefixCache(decoder, mesh, 16), []
    with sharding.using(mesh):
        for _ in range(4):
            cache.forget()
            started = time.perf_counter()
            cache.compute(packing.pack([np.arange(_PROBE_TOKENS, dtype=np.int32)]))
            times.append(time.perf_counter() - started)
    size = sum(np.prod(shape) for shape in _PROBE.layer_shapes().values()) * _PROBE.layers
    rate = _PROBE_TOKENS / min(times)
    return (
        f"{rate:,.0f} tokens a second through {size / 1e6:.0f} million random weights, "
        f"which would be {rate * size / 1e9:,.0f} through a billion."
    )


def _java(config: Config) -> str:
    if shutil.which("java"):
        shown = subprocess.run(
            ["java", "-version"], capture_output=True, text=True, timeout=_TIMEOUT
        )
        # Other lines can echo JAVA_TOOL_OPTIONS, and with it a proxy's password.
        versions = re.findall(r'^\w+ version "[^"]*"', shown.stderr, re.MULTILINE)
        if shown.returncode == 0 and versions:
            return versions[0]
    if config.env.name == "sciworld" and not config.env.url:
        raise AmcError("SciWorld needs Java: `sudo apt-get install default-jre-headless`.")
    return "None. Only SciWorld needs it."


def _policy(config: Config) -> str:
    if config.policy.is_scripted:
        return "A scripted stand-in. Name a model with --config.policy.model=NAME."
    settings = dataclasses.replace(config.policy, retries=0, max_tokens=16)
    request = Request([{"role": "user", "content": "Say hello."}], (0,))
    with contextlib.closing(open_suite(config.env)) as suite:
        sampler, started = make_sampler(settings, suite, config), time.perf_counter()
        timeout = None if settings.local else _TIMEOUT  # Weights may take minutes to load.
        try:
            concurrency.run(asyncio.wait_for(sampler.sample(request), timeout))
        except TimeoutError:
            raise AmcError(f"No answer within {_TIMEOUT:g} s.") from None
    return (
        f"{sampler.model or settings.function} answered in {time.perf_counter() - started:.1f} s."
    )


def _without_secrets(text: str, config: Config) -> str:
    """A server's error, or a user's own policy, may quote any key."""
    names = {config.policy.api_key_env or "", *filter(_SECRET_NAME.search, os.environ)}
    text = api_keys.hidden_in(text, (os.environ.get(name, "").strip() for name in names))
    text = re.sub(r"(?<=://)[^/\s@]+@", f"{api_keys.HIDDEN}@", text)
    return re.sub(rf"{re.escape(str(Path.home()))}(?=[/\\])", "~", text)
