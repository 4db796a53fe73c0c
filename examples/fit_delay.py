"""Fit the gain and the dead time of a process to a noisy step test, with optax.

The test was made in closed loop, under a known PI controller. The gradient with respect to the dead
time comes through the simulation itself.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import tdsjax as tds

process = tds.transfer("K exp(-s L) / (2 s + 1)")
loop = (process * "0.4 + 0.2 / s").feedback()

truth, noise = {"K": 1.4, "L": 2.3}, 0.02
times = np.linspace(0, 30, 301)
measured = tds.step_response(loop.at(**truth), times).values
measured += noise * np.random.default_rng(0).normal(size=times.shape)

STEPS = 120
optimizer = optax.adam(optax.cosine_decay_schedule(0.1, STEPS), b1=0.8)


def loss(logs):
    """In logarithms the two have one scale, and the dead time stays positive."""
    model = loop.at(**jax.tree.map(jnp.exp, logs))
    return jnp.mean((tds.step_response(model, times, rtol=1e-6).values - measured) ** 2)


@jax.jit
def step(logs, state):
    value, gradient = jax.value_and_grad(loss)(logs)
    updates, state = optimizer.update(gradient, state)
    return optax.apply_updates(logs, updates), state, value


logs = {"K": np.log(0.7), "L": np.log(1.0)}
state = optimizer.init(logs)
for count in range(STEPS + 1):
    fitted = jax.tree.map(np.exp, logs)
    logs, state, value = step(logs, state)
    if count % 20 == 0:
        print(f"step {count:3}: K = {fitted['K']:.4f}, L = {fitted['L']:.4f}, rms {value**0.5:.4f}")
print(f"   truth: K = {truth['K']:.4f}, L = {truth['L']:.4f}, rms {noise:.4f}")
