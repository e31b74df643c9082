"""A universal differential equation: networks inside the user's drift, trained through diffrax."""

from collections.abc import Callable
from types import FunctionType
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

from benchmarks.completion.problems import Array, Problem

jax.config.update("jax_enable_x64", True)


def _in_jax(drift: Any) -> Callable[..., Any]:
    """The same function, with JAX's NumPy in the place of NumPy."""
    names = drift.__globals__ | {"np": jnp, "rates": lambda *each: jnp.stack(each, axis=-1)}
    return FunctionType(drift.__code__, names, closure=drift.__closure__)


def trained(
    problem: Problem, width: int, length: int, updates: int
) -> Callable[[Array, Array], Array]:
    """The rate of the completed equations, as a function of x and u."""
    drift, inputs = _in_jax(problem.drift), problem.options.get("inputs", [])
    reads = [
        np.array([problem.x.index(n) for n in each]) for each in problem.options["unknown"].values()
    ]
    length = min(length, min(map(len, problem.train)) - 1)
    pieces = [
        run[first : first + length + 1]
        for run in problem.train
        for first in sorted({*range(0, len(run) - length, length), len(run) - length - 1})
    ]
    times, x, u = (
        np.array([each[n].to_numpy() for each in pieces]) for n in ("time", problem.x, inputs)
    )
    mean, spread = x.mean(axis=(0, 1)), x.std(axis=(0, 1))
    keys = jax.random.split(jax.random.key(0), len(reads))
    guesses = problem.options.get("parameters", {})
    fitted = {
        "networks": [
            eqx.nn.MLP(len(each), "scalar", width, 2, jnp.tanh, key=key)
            for each, key in zip(reads, keys, strict=True)
        ],
        "constants": {name: jnp.ones(()) for name in guesses},
        "shifts": jnp.zeros_like(x[:, 0]),
    }

    def rate(fitted: Any, state: Any, driven: Any) -> Any:
        z = (state - mean) / spread
        y = jnp.stack([net(z[each]) for net, each in zip(fitted["networks"], reads, strict=True)])
        return drift(
            state, y, driven, **{n: guesses[n] * v for n, v in fitted["constants"].items()}
        )

    def path(fitted: Any, start: Any, own_times: Any, own_inputs: Any) -> Any:
        def field(t: Any, state: Any, _: Any) -> Any:
            driven = jnp.array([jnp.interp(t, own_times, each) for each in own_inputs.T])
            return rate(fitted, state, driven)

        return diffrax.diffeqsolve(
            diffrax.ODETerm(field),
            diffrax.Tsit5(),
            own_times[0],
            own_times[-1],
            None,
            start,
            saveat=diffrax.SaveAt(ts=own_times),
            stepsize_controller=diffrax.StepTo(own_times),
            max_steps=length,
            adjoint=diffrax.RecursiveCheckpointAdjoint(length),
        ).ys

    def loss(fitted: Any) -> Any:
        starts = x[:, 0] + 0.1 * spread * fitted["shifts"]
        paths = jax.vmap(lambda *each: path(fitted, *each))(starts, times, u)
        return optax.huber_loss((paths - x) / spread).mean()

    schedule = optax.cosine_decay_schedule(0.02, updates, 1e-3)
    optimiser = optax.apply_if_finite(
        optax.chain(optax.clip_by_global_norm(1), optax.adam(schedule)), updates
    )
    state = optimiser.init(eqx.filter(fitted, eqx.is_array))

    @eqx.filter_jit
    def update(fitted: Any, state: Any) -> Any:
        changes, state = optimiser.update(eqx.filter_grad(loss)(fitted), state)
        return eqx.apply_updates(fitted, changes), state

    for _ in range(updates):
        fitted, state = update(fitted, state)
    compiled = jax.jit(lambda x, u: rate(fitted, x, u))
    return lambda x, u: np.asarray(compiled(x, u))
