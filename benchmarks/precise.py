"""The Mittag-Leffler function in mpmath, which the tests and some benchmarks take as the truth."""

import functools
import itertools

import mpmath


@functools.lru_cache(maxsize=100_000)
def _rgamma(alpha, k, beta, digits):
    return mpmath.rgamma(alpha * k + beta)


def is_far_out(z, alpha, beta=1):
    return abs(z) ** (1 / alpha) >= 60 + 2 * beta


def algebraic_part(z, alpha, beta):
    """What is left far out, once the exponentials are taken away."""
    with mpmath.workdps(30):
        return -sum(z**-k * _rgamma(alpha, -k, beta, 30) for k in range(1, int(40 / alpha)))


def mp_mittag_leffler(z, alpha, beta=1):
    """By the power series in enough digits or, far out, by the asymptotic series."""
    z, alpha, beta = map(mpmath.mpmathify, (z, alpha, beta))
    if not is_far_out(z, alpha, beta):
        radius = float(abs(z) ** (1 / alpha))
        digits, tiny = mpmath.mp.dps + 20 * (1 + int(radius / 40)), +mpmath.eps / 1000
        with mpmath.workdps(digits):
            total, z_to_k = 0, 1
            for k in itertools.count():
                term = z_to_k * _rgamma(alpha, k, beta, digits)
                total, z_to_k = total + term, z_to_k * z
                if k > (radius + 2) / float(alpha) and abs(term) <= tiny * abs(total):
                    return total
    with mpmath.workdps(30):
        total = algebraic_part(z, alpha, beta)
        for turn in (-1, 0, 1):
            log_pole = (mpmath.log(z) + 2j * mpmath.pi * turn) / alpha
            exponent = mpmath.exp(log_pole) + (1 - beta) * log_pole
            if abs(log_pole.imag) < mpmath.pi and exponent.real > -1000:
                total += mpmath.exp(exponent) / alpha if exponent.real < 1000 else mpmath.inf
        return total
