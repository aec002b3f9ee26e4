"""`eigh` and the Karcher mean as a JAX user writes them: under jit and vmap, on the CPU."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from torch import Tensor

jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_enable_x64", True)


def _eigh(x: jax.Array) -> tuple[jax.Array, jax.Array]:
    return jnp.linalg.eigh(x, symmetrize_input=False)


def _function(x: jax.Array, function: Callable[[jax.Array], jax.Array]) -> jax.Array:
    values, vectors = _eigh(x)
    return (vectors * function(values)) @ vectors.conj().T


@jax.jit
def _mean(points: jax.Array, tolerance: float) -> jax.Array:
    """The flow, with Barzilai and Borwein's step: the unit step can diverge on spread points."""

    def step(state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        whitener, before, rate, count = state
        logs = jax.vmap(lambda x: _function(whitener.conj().T @ x @ whitener, jnp.log))(points)
        descent = logs.mean(0)
        bend = 1 - jnp.vdot(before, descent).real / jnp.vdot(before, before).real
        rate = jnp.where(count > 0, rate / jnp.maximum(bend, 0.05 * rate), 1)
        return whitener @ _function(-rate / 2 * descent, jnp.exp), descent, rate, count + 1

    start = _function(points.mean(0), jax.lax.rsqrt)
    whitener, *_ = jax.lax.while_loop(
        lambda state: (jnp.linalg.norm(state[1]) > tolerance) & (state[3] < 200),
        step,
        (start, jnp.ones_like(start), jnp.ones(()), jnp.zeros((), int)),
    )
    return jnp.linalg.inv(whitener @ whitener.conj().T)


def _compiled(function: Callable[..., object], x: Tensor, *rest: float) -> Callable[[], object]:
    array = jnp.asarray(x.numpy())

    def task() -> object:
        return jax.block_until_ready(function(array, *rest))

    task()
    return task


def eigh(x: Tensor) -> Callable[[], object]:
    return _compiled(jax.jit(jax.vmap(_eigh)), x)


def mean(points: Tensor, tolerance: float) -> Callable[[], object]:
    return _compiled(_mean, points, tolerance)
