"""Xu, Wang and Cheng: roots by the definite integral method"""

import numpy as np

import tdsjax as tds
from tdsjax import examples

# Each panel is an example or a formula, the range of the shift, and the height R.
FIGURES = {
    3: [("xu_retarded", -10, 0, 100)],
    4: [("1 + 0.4 exp(-4 s)", -1, 0, 200)],
    5: [("xu_neutral", -1, 0, 100), ("xu_neutral", -1, -0.25, 10), ("xu_neutral", -1, -0.3, 10)],
    6: [("xu_critical", -0.002, 0.001, 2000), ("xu_critical", -0.002, 0.001, 100)],
    7: [("1 - exp(-2 s) - exp(-3 s)", -1, 1, 100), ("xu_unstable_chain", -1, 1, 100)],
    8: [("xu_unstable_chain", -1, 1, 10), ("xu_unstable_chain", -1, 1, 8)],
}
PRINTED_ROOTS = {
    "xu_retarded": "-0.163+0.972j -2.073+7.524j -2.658+13.914j -4.260+70.619j -4.496+89.480j "
    "-4.563+95.768j",
    "xu_neutral": "-0.550+0.255j -0.250+4.006j -0.252+5.488j",
    "xu_critical": "-0.000420+31.469j -0.000152+52.392j -0.0000775+73.327j -0.0000469+94.265j",
    "xu_unstable_chain": "-0.860+1.546j -0.668+3.232j 0.128+4.904j 0.699+6.942j 0.065+8.969j "
    "-0.113+21.319j -0.108+22.695j -0.127+27.591j -0.132+33.869j -0.125+35.264j -0.135+40.149j "
    "0.341+18.877j 0.292+43.992j 0.290+50.274j 0.287+56.556j 0.286+62.839j 0.285+69.121j",
}
PRINTED_LINES = {"xu_neutral": "-0.229", "xu_critical": "0", "xu_unstable_chain": "0.281, -0.141"}


def system_of(name):
    return examples.ALL[name].system if name in examples.ALL else tds.system(name)


def reproduce(report, quick):
    count = 1 if quick else None
    for number, panels in list(FIGURES.items())[:count]:
        with report.figure(f"xu-{number}", f"Figure {number}: root jumps", len(panels)) as axes:
            for ax, (name, low, high, height) in zip(axes, panels, strict=True):
                tds.root_jumps(system_of(name), (low, high, -height, height)).plot(ax)
                ax.set_title(f"{name}, R = {height}")
    rows = []
    for name, printed in list(PRINTED_ROOTS.items())[:count]:
        found = tds.roots(system_of(name), (-5, 1, 0, 100)).values
        for root in printed.split():
            rows.append([name, root, f"{found[np.abs(found - complex(root)).argmin()]:.7f}"])
    report.table("The roots listed in the text", ["system", "printed", "here"], rows)
    if not quick:
        rows = [
            [name, printed, tds.essential_spectrum(system_of(name)).lines.round(8)]
            for name, printed in PRINTED_LINES.items()
        ]
        report.table("Where the roots accumulate", ["system", "printed", "here"], rows)
