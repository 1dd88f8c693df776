"""Trains a value with optax on two devices, and steers with it. It may be given a backbone."""
import sys

import jax
import optax
from flax import nnx

import amc_jax
from ladder import Ladder, policy

@nnx.jit(graph_updates=False)  # Or Flax would return a copy of the frozen backbone.
def update(network, optimiser, ids, mask, targets):
    loss, grads = nnx.value_and_grad(lambda net: ((net(ids, mask) - targets) ** 2).mean())(network)
    optimiser.update(network, grads)
    return loss

backbone = sys.argv[1] if sys.argv[1:] else "HuggingFaceTB/SmolLM2-135M-Instruct"
jax.config.update("jax_num_cpu_devices", 2)  # Simulated, where there is no accelerator.
attempts = amc_jax.steer(Ladder, policy, particles=16, max_steps=7).trajectories
with jax.set_mesh(jax.make_mesh((jax.device_count(),), ("data",))):
    network = amc_jax.ValueNetwork.from_pretrained(backbone, pooling="mean")
    optimiser = nnx.Optimizer(network, optax.adamw(5e-3), wrt=nnx.LoRAParam)
    ids, mask = network.encode([attempt.until(5) for attempt in attempts])
    targets = jax.numpy.array([attempt.total_reward for attempt in attempts])
    batch = jax.device_put((ids, mask, targets), jax.P("data"))
    print("losses:", [round(float(update(network, optimiser, *batch)), 3) for _ in range(30)])
    network.save("runs/ladder")
search = {"particles": 100, "max_steps": 7, "resample_at": [5], "beta": 0.1}
result = amc_jax.steer(Ladder, policy, value=amc_jax.ValueModel.load("runs/ladder"), **search)
print("mean reward:", sum(t.total_reward for t in result.trajectories) / 100)
