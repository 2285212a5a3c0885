"""Activation functions on blocks of vectors. Each returns its value and its slope."""

from typing import Any

from rolandic.training.compiled.kernels.compiling import inlined
from rolandic.training.compiled.kernels.vectors import if_less, multiply_add


@inlined
def _expm1(z: Any) -> Any:
    """Return exp(z) - 1 for z <= 0 in float32, by a short series for z / 32, doubled 5 times."""
    z = if_less(z, -20.0, -20.0, z)
    e = multiply_add(z, 1 / (24 * 32**4), 1 / (6 * 32**3))
    e = z * multiply_add(z, multiply_add(z, e, 1 / (2 * 32**2)), 1 / 32)
    for _ in range(5):
        e = e * (e + 2.0)
    return e


@inlined
def elu(z: Any) -> tuple[Any, Any]:
    below = _expm1(if_less(z, 0.0, z, 0.0))
    return if_less(z, below, below, z), below + 1.0


@inlined
def swish(z: Any) -> tuple[Any, Any]:
    decay = _expm1(if_less(z, 0.0, z, 0.0 - z)) + 1.0
    gate = if_less(z, 0.0, decay, 1.0) / (decay + 1.0)
    return z * gate, gate * (1.0 + z * (1.0 - gate))
