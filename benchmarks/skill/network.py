"""A gated recurrent network of Equinox, trained by Optax, as a peer for driven systems.

It reads the inputs alone. The last fifth of the training record says when to stop, and chooses
its size, its rate and the length of its runs. The result is the mean of three seeds.
"""

from functools import cache
from typing import Any

import numpy as np

from benchmarks.skill.tuning import Axis, Tuned, tuned

_UPDATES, _CHECK_EVERY, _RUNS, _SEEDS = 1500, 50, 8, 3


def free_run(u: np.ndarray, y: np.ndarray, test_u: np.ndarray) -> tuple[np.ndarray, Tuned]:
    """The output for `test_u`, after training on `u` and `y`. Inputs are (time, input)."""
    u, test_u = ((each - u.mean(axis=0)) / u.std(axis=0) for each in (u, test_u))
    target = (y - y.mean()) / y.std()

    @cache
    def trained(seed: int, **setting: Any) -> tuple[float, np.ndarray]:
        return _trained(u, target, test_u, seed, **setting)

    best = tuned(
        lambda **setting: -trained(0, **setting)[0],
        lambda steps, **_: steps < len(y) * 3 // 4,
        units=Axis((4, 8, 16, 32, 64), (16,)),
        rate=Axis((0.001, 0.003, 0.01, 0.03, 0.1), (0.01,)),
        steps=Axis((90, 180, 365, 730, 1460), (365,)),
    )
    runs = [trained(seed, **best.setting)[1] for seed in range(_SEEDS)]
    return y.mean() + y.std() * np.mean(runs, axis=0), best


def _trained(
    u: np.ndarray, y: np.ndarray, test_u: np.ndarray, seed: int, units: int, rate: float, steps: int
) -> tuple[float, np.ndarray]:
    """The least held-out error, and the run of the network that had it."""
    import equinox as eqx
    import jax
    import jax.numpy as jnp
    import optax

    keys, rng = jax.random.split(jax.random.key(seed)), np.random.default_rng(seed)
    cell = eqx.nn.GRUCell(u.shape[1], units, key=keys[0])
    # The update gates begin with time scales that are spread up to a quarter of a run.
    slow = cell.bias.at[units : 2 * units].set(np.log(np.geomspace(1, steps / 4, units)))
    network = eqx.tree_at(lambda c: c.bias, cell, slow), eqx.nn.Linear(units, 1, key=keys[1])
    adam = optax.adam(optax.cosine_decay_schedule(rate, _UPDATES))
    optimiser = optax.chain(optax.clip_by_global_norm(1.0), adam)

    @jax.jit
    def run(network: Any, inputs: Any) -> Any:
        cell, readout = network
        _, states = jax.lax.scan(lambda h, at: (cell(at, h),) * 2, jnp.zeros(units), inputs)
        return jax.vmap(readout)(states)[:, 0]

    def loss(network: Any, inputs: Any, outputs: Any) -> Any:
        misses = jax.vmap(run, (None, 0))(network, inputs) - outputs
        return (misses[:, steps // 3 :] ** 2).mean()  # the first third is a warm-up

    @jax.jit
    def updated(network: Any, state: Any, inputs: Any, outputs: Any) -> Any:
        change, state = optimiser.update(jax.grad(loss)(network, inputs, outputs), state)
        return optax.apply_updates(network, change), state

    cut, state, least, best = len(y) * 4 // 5, optimiser.init(network), np.inf, network
    for update in range(1, _UPDATES + 1):
        times = rng.integers(cut - steps, size=(_RUNS, 1)) + np.arange(steps)
        network, state = updated(network, state, u[times], y[times])
        if update % _CHECK_EVERY == 0:
            error = float(((run(network, u)[cut:] - y[cut:]) ** 2).mean())
            if error < least:
                least, best = error, network
    return least, np.asarray(run(best, test_u))
