"""Time to reach an error of 1e-10 on the paper's problem: Collocation against BDF2."""

import numpy as np
from common import bvp, in_new_process, print_machine, race, report, right_ends

import jaxfrac as jf

TIMES = np.linspace(0, 2.9, 59)


def batch(method, count, own_orders):
    def member(b1):
        return bvp(1.55 + (b1 - 1.15) if own_orders else 1.55, b1=b1, method=method, tol=1e-11)

    def slope(b1):
        return member(b1).dy0

    def values(b1):
        return member(b1)(TIMES)

    return (lambda: jf.sweep(slope, right_ends(count))), (lambda: jf.sweep(values, right_ends(2)))


print_machine()
# Each method has about the coarsest settings that reach 1e-10. BDF2 is slow, so its batch is small.
METHODS = {
    "BDF2(120,000)": (jf.BDF2(120_000), 32),
    "Collocation(4, 10, 4)": (jf.Collocation(4, 10, graded=4), 2048),
    "Collocation()": (jf.Collocation(), 2048),
}
truth = batch(jf.Collocation(16, 20), 2, False)[1]()
for name, (method, count) in METHODS.items():
    report(f"{name}: error", abs(batch(method, count, False)[1]() - truth).max(), "<= 1e-10")
for own_orders in (False, True):
    time = race({name: batch(*setting, own_orders)[0] for name, setting in METHODS.items()}, 3)
    each = {name: time[name] / METHODS[name][1] for name in METHODS}
    print("an order for each member" if own_orders else "one order")
    for name in METHODS:
        report(f"  {name}: ms for each problem", 1e3 * each[name])
        report("    speed-up over BDF2", each["BDF2(120,000)"] / each[name])
first_call = in_new_process("print(seconds(lambda: bvp(method=jf.Collocation())))")[0]
report("Collocation(): first call (s)", first_call, "<= 6")
