"""Accelerators that XLA can compile for on a machine that has none."""

import dataclasses
import os
import socket
import sysconfig
from pathlib import Path
from typing import Any

USABLE_SHARE = 0.95  # Of a device's memory, as the commands set it.
_PLANNED_SHARE = 0.8  # What XLA plans within when no allocator tells it a limit.
_DESCRIPTION = """
platform_name: "CUDA"
device_description_str: "{name}"
dnn_version_info {{ major: 9 minor: 19 }}
gpu_device_info {{
  name: "{name}"
  cuda_compute_capability {{ {capability} }}
  core_count: {multiprocessors}
  clock_rate_ghz: {boost_ghz}
  device_memory_size: {stated_memory}
  memory_bandwidth: {bandwidth}
  l2_cache_size: {l2_bytes}
  threads_per_core_limit: {threads}
  shared_memory_per_core: {shared_bytes}
  shared_memory_per_block_optin: {shared_bytes_for_a_block}
  # The rest is the same on every card from Ampere on.
  fpus_per_core: 128
  threads_per_warp: 32
  threads_per_block_limit: 1024
  shared_memory_per_block: 49152
  registers_per_core_limit: 65536
  registers_per_block_limit: 65536
  thread_dim_limit_x: 1024 thread_dim_limit_y: 1024 thread_dim_limit_z: 64
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  driver_version: "13.0.0" runtime_version: "13.0.0" compile_time_toolkit_version: "13.0.0"
  dnn_version: "9.19.0" cub_version: "3.1.2"
}}
"""
_HOPPER = {"capability": "major: 9 feature_extension: ACCELERATED_FEATURES", "threads": 2048}
_ADA = {"capability": "major: 8 minor: 9", "threads": 1536}


@dataclasses.dataclass(frozen=True)
class Cards:
    """NVIDIA cards of one kind in one host, by their maker's figures."""

    name: str
    count: int
    memory: int
    generation: dict[str, Any]
    multiprocessors: int
    boost_ghz: float
    bandwidth_gb: int
    l2_mb: int
    shared_kb: int
    platform = "cuda"

    def prepare(self) -> None:
        """Points XLA at the CUDA that pip installed. JAX must not have started."""
        cuda = Path(sysconfig.get_path("platlib"), "nvidia", "cu13")
        if not cuda.is_dir():
            raise SystemExit("Compiling for a GPU needs `make install EXTRAS=cuda13`.")
        os.environ["PATH"] = f"{cuda / 'bin'}{os.pathsep}{os.environ['PATH']}"
        os.environ["XLA_FLAGS"] = (
            f"--xla_gpu_cuda_data_dir={cuda} --xla_gpu_autotune_level=0 "
            + os.environ.get("XLA_FLAGS", "")
        )

    def devices(self) -> list[Any]:
        from jax.experimental import topologies

        description = _DESCRIPTION.format(
            **vars(self),
            **self.generation,
            stated_memory=int(self.memory * USABLE_SHARE / _PLANNED_SHARE),
            bandwidth=self.bandwidth_gb * 10**9,
            l2_bytes=self.l2_mb * 2**20,
            shared_bytes=self.shared_kb * 1024,
            shared_bytes_for_a_block=(self.shared_kb - 1) * 1024,
        )
        return topologies.get_topology_desc(
            "gpu", "cuda", target_config=description, topology=f"1x1x{self.count}"
        ).devices


@dataclasses.dataclass(frozen=True)
class Slice:
    """A TPU slice in one host."""

    name: str
    count: int
    memory: int
    topology: str
    accelerator_type: str
    platform = "tpu"

    def prepare(self) -> None:
        """libtpu asks a cloud's metadata server what it runs on, unless it is told."""
        if any(name != "lo" for _, name in socket.if_nameindex()):
            raise SystemExit("Compile for a TPU with no network: put `unshare -n` in front.")
        os.environ |= {
            "TPU_SKIP_MDS_QUERY": "1",
            "TPU_ACCELERATOR_TYPE": self.accelerator_type,
            "TPU_WORKER_HOSTNAMES": "localhost",
            "TPU_WORKER_ID": "0",
        }

    def devices(self) -> list[Any]:
        from jax.experimental import topologies

        return topologies.get_topology_desc(self.topology, "tpu").devices


_MIB = 2**20
TARGETS: dict[str, Cards | Slice] = {
    "h100": Cards("NVIDIA H100 80GB HBM3", 1, 81559 * _MIB, _HOPPER, 132, 1.98, 3350, 50, 228),
    "rtx-4090": Cards("NVIDIA GeForce RTX 4090", 1, 24564 * _MIB, _ADA, 128, 2.52, 1008, 72, 100),
    "2x-rtx-6000-ada": Cards(
        "NVIDIA RTX 6000 Ada Generation", 2, 49140 * _MIB, _ADA, 142, 2.505, 960, 96, 100
    ),
    "v5e-4": Slice("TPU v5e", 4, 16128 * _MIB, "v5e:2x2", "v5litepod-4"),
}
