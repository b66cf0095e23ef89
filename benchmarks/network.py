"""A neural equation of 10,000 mild components, and its gradient in the weights, beside FDEint.

    D^0.7 y = B tanh(A y) - y,     with 32 hidden units

FDEint needs PyTorch, which no extra installs: `pip install FDEint`. The two libraries agree in the
limit, so each is measured against jaxfrac at rtol=1e-11. Each run has a new process.
"""

import argparse
import json
import subprocess
import sys
import tempfile

import jax
import jax.numpy as jnp
import numpy as np
from common import peak_gigabytes, print_machine, seconds

import jaxfrac as jf

SIZE, HIDDEN, ALPHA = 10_000, 32, 0.7
rng = np.random.default_rng(0)
Y0 = rng.normal(size=SIZE)
WEIGHTS = rng.normal(size=(SIZE, HIDDEN)) / SIZE**0.5, rng.normal(size=(HIDDEN, SIZE)) / HIDDEN**0.5


def by_jaxfrac(method):
    def f(t, y, weights):
        return jnp.tanh(y @ weights[0]) @ weights[1] - y

    @jax.jit
    @jax.grad
    def gradient(weights):
        sol = jf.solve_ivp(f, ALPHA, (0, 1), Y0, args=(weights,), method=eval(method, vars(jf)))
        return (sol(1) ** 2).mean()

    gradient(WEIGHTS)[0].block_until_ready()
    return lambda: np.asarray(gradient(WEIGHTS)[0])


def by_fdeint(steps):
    import torch
    from FDEint import FDEint

    def gradient():
        a, b = (torch.tensor(x, requires_grad=True) for x in WEIGHTS)
        times = torch.linspace(0, 1, steps + 1, dtype=torch.float64)
        given = times, torch.tensor(Y0)[None], torch.tensor([ALPHA], dtype=torch.float64)
        y = FDEint(lambda t, y: torch.tanh(y @ a) @ b - y, *given, dtype=torch.float64)
        (y[0, -1] ** 2).mean().backward()
        return a.grad.numpy()

    return gradient


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--here", nargs=2, help="measure one thing in this process, and save it")
options = parser.parse_args()
if options.here:
    setting, found = json.loads(options.here[0]), []
    job = by_fdeint(setting) if isinstance(setting, int) else by_jaxfrac(setting)
    print(seconds(lambda: found.append(job())), peak_gigabytes())
    np.save(options.here[1], found[0])
else:
    print_machine()
    truth = None
    rows = "Adaptive(1e-11)", "Adaptive(1e-4)", "Collocation(1, 6, graded=3)", 32, 128, 256
    for setting in rows:
        with tempfile.NamedTemporaryFile(suffix=".npy") as file:
            command = [sys.executable, __file__, "--here", json.dumps(setting), file.name]
            time, memory = map(float, subprocess.check_output(command, text=True).split())
            found = np.load(file.name)
        truth = found if truth is None else truth
        label = f"FDEint, {setting} steps" if isinstance(setting, int) else setting
        error = abs(found - truth).max() / abs(truth).max()
        print(f"{label:<30}{time:>8.2f} s{memory:>7.2f} GB   error {error:.0e}", flush=True)
