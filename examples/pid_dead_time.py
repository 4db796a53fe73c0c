"""PID gains for a second-order plant with dead time: fastest decay, and then a robust design.

The plant is gain exp(-dead s) / ((3 s + 1)(s + 1)), and the controller kp + ki / s + kd s.
"""

import tdsjax as tds

loop = tds.system("s (3 s + 1)(s + 1) + gain (kd s^2 + kp s + ki) exp(-s dead)", gain=1.0, dead=1.0)
bounds = {"kp": (0, 5), "ki": (0, 3), "kd": (0, 5)}

fastest = tds.optimize(loop, over=bounds)
print("nominal plant:", fastest)

# That optimum is a multiple root, which any error in the model splits. So tune for the worst of
# the plants with 20% more or less gain and dead time.
corners = {"gain": [0.8, 0.8, 1.2, 1.2], "dead": [0.8, 1.2, 0.8, 1.2]}
robust = tds.optimize(loop, over=bounds, uncertain=corners, starts=4)
print("uncertain plant:", robust)

for name, design in (("nominal", fastest), ("robust", robust)):
    worst = max(
        tds.spectral_abscissa(design.system.at(gain=gain, dead=dead))
        for gain, dead in zip(corners["gain"], corners["dead"], strict=True)
    )
    print(f"the {name} design decays at {-worst:.4f} in its worst corner")
