"""A language model's weights on a device mesh."""

import dataclasses
from typing import Any

import jax
from jax.sharding import Mesh

from amc_jax.backbone import attention, kernel_check, sharding, weights
from amc_jax.backbone.decoder import Blueprint, Decoder
from amc_jax.backbone.lora import LoRA
from amc_jax.policies.local.source import Source


@dataclasses.dataclass(frozen=True)
class PolicyNetwork:
    """A language model on a mesh: its frozen backbone and its trained adapter."""

    blueprint: Blueprint
    trained: dict[str, jax.Array]
    frozen: dict[str, Any]
    mesh: Mesh

    @classmethod
    def load(cls, source: Source, dtype_name: str, mesh: Mesh) -> "PolicyNetwork":
        spec, platform = source.spec, attention.platform_of(mesh.local_devices[0])
        dtype = weights.compute_dtype(dtype_name, platform)
        adapter = source.adapter_weights()
        frozen = weights.load_weights(source.folder, spec, dtype, mesh, writes=True)
        kernel = kernel_check.trusted("auto", spec, dtype, mesh)
        bare = cls(Blueprint(spec, LoRA(), kernel), {}, frozen, mesh)
        return bare.with_adapter(adapter, source.lora_scale)

    def with_adapter(self, adapter: dict[str, Any], scale: float) -> "PolicyNetwork":
        everywhere = sharding.replicated(self.mesh)
        trained = {name: sharding.place(array, everywhere) for name, array in adapter.items()}
        blueprint = dataclasses.replace(self.blueprint, lora=LoRA(scale))
        return dataclasses.replace(self, blueprint=blueprint, trained=trained)

    def replica(self, index: int) -> "PolicyNetwork":
        """Returns the model on one group of devices that holds all its weights, with no copy."""
        (trained, frozen), mesh = sharding.replica((self.trained, self.frozen), self.mesh, index)
        return dataclasses.replace(self, trained=trained, frozen=frozen, mesh=mesh)

    def decoder(self) -> Decoder:
        return self.blueprint.decoder(self.trained, self.frozen)
