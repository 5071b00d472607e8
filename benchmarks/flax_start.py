"""The paper's network as Flax starts it, for the one seed that the paper names. It needs the extra `peers`."""

import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp

SEED = 123


class Layers(nn.Module):
    @nn.compact
    def __call__(self, x):
        for _ in range(2):
            x = nn.tanh(nn.Dense(64)(x))
        return 0.01 + nn.softplus(nn.Dense(1)(x))


class Network(eqx.Module):
    parameters: dict

    def __init__(self):
        self.parameters = Layers().init(jax.random.key(SEED), jnp.zeros(2))

    def __call__(self, point):
        return Layers().apply(self.parameters, point)
