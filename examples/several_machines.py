"""Spread one sweep over several machines. Run the same command on each, with its own --rank:

    python several_machines.py --coordinator 127.0.0.1:9911 --processes 2 --rank 0 &
    python several_machines.py --coordinator 127.0.0.1:9911 --processes 2 --rank 1

On a cluster, give the address that the first machine has on a network you trust.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np

import jaxfrac as jf

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("--coordinator", default="127.0.0.1:9911", help="host:port of rank 0")
parser.add_argument("--processes", type=int, default=1)
parser.add_argument("--rank", type=int, default=0)
parser.add_argument("--problems", type=int, default=10_000)
parser.add_argument("--steps", type=int, default=1024)
parser.add_argument("--save", metavar="FILE", help="write the slopes to this .npy file")
options = parser.parse_args()

jax.config.update("jax_enable_x64", True)
if options.processes > 1:
    jax.distributed.initialize(
        options.coordinator,
        options.processes,
        options.rank,
        coordinator_bind_address=options.coordinator,  # the default is every interface
        cluster_detection_method="deactivate",
    )


def f(t, y):
    return jnp.sin(1.3 * t * y) / (t + 5) ** 0.65


def slope(alpha):
    return jf.solve_bvp(f, alpha, (0, 2.9), (1, 1.145), method=jf.BDF2(options.steps)).dy0


# Every process passes all the inputs, solves its share, and receives all the results.
slopes = jf.sweep(slope, np.linspace(1.1, 1.9, options.problems), progress=options.rank == 0)
print(f"rank {options.rank}: {len(slopes)} problems on {jax.device_count()} devices")
if options.save:
    np.save(options.save, slopes)
