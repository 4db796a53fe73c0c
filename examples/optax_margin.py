"""A hand-written optax loop that climbs the gradient of the delay margin.

The plant is an inverted pendulum under delayed PD control. The derivative gain is tuned.
"""

import jax
import optax

import tdsjax as tds

pendulum = tds.system("s^2 - 1 + (1.5 + d s) exp(-s tau)")
optimizer = optax.adam(0.05, b1=0.7)


def loss(gains):
    return -tds.delay_margin(pendulum.at(**gains), "tau")


@jax.jit
def step(gains, state):
    value, gradient = jax.value_and_grad(loss)(gains)
    updates, state = optimizer.update(gradient, state)
    return optax.apply_updates(gains, updates), state, -value


# The start must be stable: elsewhere the margin is zero, and so is its gradient.
gains = {"d": jax.numpy.float64(2.0)}
state = optimizer.init(gains)
for count in range(101):
    tried = gains["d"]
    gains, state, margin = step(gains, state)
    if count % 20 == 0:
        print(f"step {count:3}: d = {tried:.6f}, delay margin = {margin:.8f}")
