"""Joins this process to the other hosts of a run."""

import contextlib
import ipaddress
import os
import socket

import jax

from amc_jax.config.schema import Config


def join(config: Config) -> None:
    hosts = config.hosts
    if not hosts.coordinator or jax.distributed.is_initialized():
        return
    # JAX's notifier would take SIGTERM for itself, and the command would never hear of it.
    jax.config.update("jax_enable_preemption_service", False)
    if hosts.coordinator == "auto":
        jax.distributed.initialize(local_device_ids=local_device_ids())
    else:
        jax.distributed.initialize(
            hosts.coordinator,
            hosts.count,
            hosts.index,
            cluster_detection_method="deactivate",
            coordinator_bind_address=bind_address(hosts.coordinator),
        )


def bind_address(coordinator: str) -> str | None:
    """Returns where the coordinator listens, or None for every interface.

    Debian gives a host's own name an address that others cannot use.
    """
    name = coordinator.rpartition(":")[0]
    with contextlib.suppress(OSError):
        address = socket.gethostbyname(name)
        if name not in ("localhost", address) and ipaddress.ip_address(address).is_loopback:
            return None
    return coordinator


def local_device_ids() -> list[int] | None:
    """Returns this process's GPUs. None lets JAX give each Slurm task one."""
    tasks, hosts = os.environ.get("SLURM_NTASKS"), os.environ.get("SLURM_STEP_NUM_NODES")
    has_its_host = tasks is not None and tasks == hosts
    return [] if has_its_host and not os.environ.get("JAX_LOCAL_DEVICE_IDS") else None
