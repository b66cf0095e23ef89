"""Price calls in the rough Heston model, and recover its order, sigma and rho from the prices.

    D^alpha h = -(z^2 + i z) / 2 + (i rho sigma z - kappa) h + sigma^2 h^2 / 2,    h(0) = 0

There is one such Riccati equation for each Fourier node z. The prices are from QuantLib's tests.
"""

import functools

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy import optimize, stats

import jaxfrac as jf

jax.config.update("jax_enable_x64", True)
SPOT, RATE, V0, THETA, KAPPA = 100, 0.03, 0.04, 0.04, 0.3
TRUE = np.array([0.6, 0.4, -0.7])  # alpha, sigma, rho
EXPIRIES, STRIKES = np.array([0.25, 1, 2]), np.arange(75, 131, 5)
QUOTED = np.isin(STRIKES, [75, 100, 130])
QUOTES = np.array(
    [[25.7624, 3.793313, 0.001586], [28.394103, 8.336634, 0.202295], [31.5206, 12.722717, 1.28582]]
)

# Gauss-Legendre nodes for Lewis's integral, along z = w - i / 2.
edges = np.array([0, 1, 4, 14, 40, 90, 170, 300])
x, weights = np.polynomial.legendre.leggauss(14)
w = (edges[:-1, None] + np.outer(np.diff(edges), x + 1) / 2).ravel()
weights = np.outer(np.diff(edges) / 2, weights).ravel()


def characteristic(z, alpha, sigma, rho):
    def riccati(t, h):
        return -(z**2 + 1j * z) / 2 + (1j * rho * sigma * z - KAPPA) * h + sigma**2 * h**2 / 2

    h = jf.solve_ivp(riccati, alpha, (0, 2), 0j, method=jf.Adaptive(1e-4, max_panels=32)).check()
    return jnp.exp(KAPPA * THETA * h.integral(EXPIRIES) + V0 * h.integral(EXPIRIES, 1 - alpha))


def prices(parameters):
    phi = jax.vmap(lambda z: characteristic(z, *parameters))(w - 0.5j)
    discounted = np.outer(np.exp(-RATE * EXPIRIES), STRIKES)
    waves = np.exp(1j * w[:, None, None] * np.log(SPOT / discounted))
    integral = jnp.tensordot(weights / (w**2 + 0.25), (waves * phi[..., None]).real, 1)
    return SPOT - np.sqrt(SPOT * discounted) / np.pi * integral


def implied_volatility(price, expiry, strike):
    def excess(volatility):
        spread, discounted = volatility * np.sqrt(expiry), strike * np.exp(-RATE * expiry)
        d = np.log(SPOT / discounted) / spread + spread / 2
        return SPOT * stats.norm.cdf(d) - discounted * stats.norm.cdf(d - spread) - price

    return optimize.brentq(excess, 0.01, 2)


program = jax.jit(jax.jacfwd(lambda p: 2 * (prices(p),), has_aux=True))


@functools.cache  # SciPy asks for the residual and its Jacobian in two calls
def slopes_and_prices(*parameters):
    return program(np.array(parameters))


error = abs(slopes_and_prices(*TRUE)[1][:, QUOTED] - QUOTES).max()
print(f"largest error in the nine prices: {error:.0e}")

fit = optimize.least_squares(
    lambda p: (slopes_and_prices(*p)[1][:, QUOTED] - QUOTES).ravel(),
    x0=[0.8, 0.25, -0.3],
    jac=lambda p: slopes_and_prices(*p)[0][:, QUOTED].reshape(-1, 3),
    bounds=([0.5, 0.05, -0.95], [0.99, 1, 0.95]),
)
print("alpha = {:.4f}, sigma = {:.4f}, rho = {:.4f}".format(*fit.x))

figure, ax = plt.subplots(layout="constrained")
smile = np.vectorize(implied_volatility)
for expiry, fitted, quotes in zip(EXPIRIES, slopes_and_prices(*fit.x)[1], QUOTES, strict=True):
    (line,) = ax.plot(STRIKES, smile(fitted, expiry, STRIKES), label=f"fit, T = {expiry:g}")
    ax.plot(STRIKES[QUOTED], smile(quotes, expiry, STRIKES[QUOTED]), "o", color=line.get_color())
ax.set(xlabel="strike", ylabel="implied volatility")
ax.legend()
figure.savefig("rough_heston.png")
