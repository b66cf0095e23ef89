"""Success rates on 1,000 hard problems, and the speed of the Mittag-Leffler function."""

import hard_family
import numpy as np
import pymittagleffler
from common import print_machine, race, report

import jaxfrac as jf

print_machine()
family = hard_family.draw(1000)
unguarded = jf.sweep(
    lambda p: hard_family.shoot(p, jf.Secant(safeguards=False), 512).success, family
)
report("secant without safeguards: % solved", 100 * unguarded.mean(), "<= 67")
for rule in (jf.Secant(), jf.Newton()):
    success, gap, shots = jf.sweep(lambda p, rule=rule: hard_family.confirmed(p, rule, 512), family)
    report(
        f"{rule}: % solved and confirmed to 1e-3", 100 * (success & (gap < 1e-3)).mean(), ">= 99"
    )
    report("  mean shots", shots.mean())

real, imaginary = 30 * np.random.default_rng(0).normal(size=(2, 100_000))
for kind, z in [("real", real), ("complex", real + 1j * imaginary)]:
    rivals = {"ours": jf.mittag_leffler, "theirs": pymittagleffler.mittag_leffler}
    time = race({name: lambda fn=fn, z=z: fn(z, 0.8, 1.2) for name, fn in rivals.items()})
    report(
        f"mittag_leffler, {kind}: speed-up over pymittagleffler",
        time["theirs"] / time["ours"],
        ">= 1",
    )
