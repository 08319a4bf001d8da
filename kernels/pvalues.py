"""P-values for the hypothesis that a risk is above alpha. Their float32 error is always upward.

`jax.scipy.special.betainc` subtracts log-gammas of size n log n, and at n = 1e6 is 40% too low.
Here the binomial tail is the probability at k, by Stirling's series around the mean (Loader,
2000), times a smooth integral that a fixed quadrature gets to float32's precision.
"""

import functools
import math

import jax.numpy as jnp
from jaxtyping import Array, Float

Scalar = Float[Array, ""]

_NODES = 24
_NEGLIGIBLE_LOG = -17.0
_SMALLEST = 1e-37


@functools.cache
def _gauss_legendre() -> tuple[list[float], list[float]]:
    """Returns quadrature nodes and weights on (0, 1), by Newton's method in float64."""
    nodes, weights = [], []
    for i in range(_NODES):
        x = math.cos(math.pi * (i + 0.75) / (_NODES + 0.5))
        for _ in range(6):
            before, value = 1.0, x
            for n in range(2, _NODES + 1):
                before, value = value, ((2 * n - 1) * x * value - (n - 1) * before) / n
            slope = _NODES * (x * value - before) / (x * x - 1)
            x -= value / slope
        nodes.append((1 + x) / 2)
        weights.append(1 / ((1 - x * x) * slope**2))
    return nodes, weights


def _log1p_minus_x(x: Array) -> Array:
    """Returns log(1 + x) - x, without cancellation."""
    r = x / (2 + x)
    series = 2 * r**3 * (1 / 3 + r**2 * (1 / 5 + r**2 * (1 / 7 + r**2 / 9))) - x * r
    return jnp.where(jnp.abs(x) < 0.3, series, jnp.log1p(x) - x)


def _deviance(count: Scalar, mean: Scalar, excess: Scalar) -> Scalar:
    """Returns count log(count / mean) - excess, where excess = count - mean."""
    near = -count * _log1p_minus_x(-excess / count)
    far = count * jnp.log(count / mean) - excess
    return jnp.where(count == 0, mean, jnp.where(jnp.abs(excess) < 0.3 * count, near, far))


def _divergence(k: Scalar, n: Scalar, alpha: Scalar) -> tuple[Scalar, Scalar]:
    """Returns n KL(k / n, alpha), and k - n alpha."""
    excess = jnp.where(alpha < 0.5, k - n * alpha, n * (1 - alpha) - (n - k))
    return _deviance(k, n * alpha, excess) + _deviance(n - k, n * (1 - alpha), -excess), excess


def _stirling_error(n: Scalar) -> Scalar:
    series = (1 / 12 - (1 / 360 - 1 / (1260 * n**2)) / n**2) / n
    one, two = 1 - math.log(2 * math.pi) / 2, 2 - math.log(16 * math.pi) / 2
    return jnp.where(n == 1, one, jnp.where(n == 2, two, series))


def _log_probability(k: Scalar, n: Scalar, alpha: Scalar) -> Scalar:
    errors = _stirling_error(n) - _stirling_error(k) - _stirling_error(n - k)
    spread = errors - jnp.log(2 * math.pi * k * ((n - k) / n)) / 2
    return jnp.where((k == 0) | (k == n), 0.0, spread) - _divergence(k, n, alpha)[0]


def _tail_over_probability(k: Scalar, rest: Scalar, a: Scalar, b: Scalar, slope: Scalar) -> Scalar:
    """Returns (rest + 1) / b times the integral of (1 + u/a)^k (1 - u/b)^rest from 0 to b.

    The integrand's logarithm is concave, and starts at 0 with a `slope` of 0 or less.
    """

    def log_integrand(u: Array) -> Array:
        falling = jnp.where(rest > 0, rest * _log1p_minus_x(-jnp.minimum(u / b, 1.0)), 0.0)
        return slope * u + k * _log1p_minus_x(u / a) + falling

    curvature = k / a**2 + rest / b**2
    guess = -2 * _NEGLIGIBLE_LOG / (jnp.sqrt(slope**2 - 2 * _NEGLIGIBLE_LOG * curvature) - slope)
    ends = jnp.minimum(guess * jnp.array([1.1, 1.5, 2.5, 5.0], jnp.float32), b)
    end = jnp.min(jnp.where(log_integrand(ends) <= _NEGLIGIBLE_LOG, ends, b))
    nodes, weights = jnp.array(_gauss_legendre(), jnp.float32)
    return (rest + 1) * (end / b) * jnp.sum(weights * jnp.exp(log_integrand(end * nodes)))


def _round_alpha_down(alpha: Scalar | float) -> Scalar:
    """Lowers alpha by more than float32 can round alpha and n alpha upward."""
    return jnp.float32(alpha) * (1 - 2.4e-7)


def _round_up(p: Scalar) -> Scalar:
    p = jnp.maximum(p, _SMALLEST)
    return jnp.minimum(p * (1 + 5e-5 - 1e-5 * jnp.log(p)), 1.0)


def binomial(errors: Scalar, n: Scalar, alpha: Scalar | float) -> Scalar:
    """Returns the exact p-value for losses of 0 and 1: P(Binomial(n, alpha) <= errors).

    Args:
      errors: The number of losses that are 1.
      n: The number of independent draws.
      alpha: The limit on the mean loss.
    """
    alpha, k = _round_alpha_down(alpha), errors
    slope = (_divergence(k, n, alpha)[1] + alpha) / (alpha * (1 - alpha))
    # Past the mean it is the other tail that is small, and that is a lower tail of the successes.
    lower, rest = slope <= 0, n - k - 1
    sides = jnp.where(
        lower, jnp.stack([k, rest, alpha, 1 - alpha]), jnp.stack([rest, k, 1 - alpha, alpha])
    )
    ratio = _tail_over_probability(sides[0], sides[1], sides[2], sides[3], -jnp.abs(slope))
    tail = jnp.exp(_log_probability(jnp.where(lower, k, k + 1), n, alpha) + jnp.log(ratio))
    return jnp.where(k >= n, 1.0, _round_up(jnp.where(lower, tail, 1 - tail)))


def hoeffding_bentkus(total_loss: Scalar, n: Scalar, alpha: Scalar | float) -> Scalar:
    """Returns a p-value for any losses in [0, 1] (Bates and others, 2021).

    With the mean loss r = total_loss / n, it is

        min(exp(-n KL(min(r, alpha), alpha)), e P(Binomial(n, alpha) <= ceil(n r))).

    Args:
      total_loss: The sum of the losses.
      n: The number of independent draws.
      alpha: The limit on the mean loss.
    """
    divergence, excess = _divergence(total_loss, n, _round_alpha_down(alpha))
    hoeffding = jnp.where(excess < 0, _round_up(jnp.exp(-divergence)), 1.0)
    return jnp.minimum(hoeffding, math.e * binomial(jnp.ceil(total_loss), n, alpha))
