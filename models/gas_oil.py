"""Parameter estimation: fit three rate constants for the cracking of gas oil to measured concentrations.

The model and the data are from the COPS 3 test set, which gives a least sum of squares of 5.2366e-3. The
constants are then 11.85, 8.34 and 1.00.
"""

import numpy as np

import ocdsl as oc

# fmt: off
TIMES = [0, 0.025, 0.05, 0.075, 0.1, 0.125, 0.15, 0.175, 0.2, 0.225, 0.25, 0.3, 0.35, 0.4, 0.45, 0.5, 0.55,
         0.65, 0.75, 0.85, 0.95]
OIL = [1, 0.8105, 0.6208, 0.5258, 0.4345, 0.3903, 0.3342, 0.3034, 0.2735, 0.2405, 0.2283, 0.2071, 0.1669,
       0.153, 0.1339, 0.1265, 0.12, 0.099, 0.087, 0.077, 0.069]
GASOLINE = [0, 0.2, 0.2886, 0.301, 0.3215, 0.3123, 0.2716, 0.2551, 0.2258, 0.1959, 0.1789, 0.1457, 0.1198,
            0.0909, 0.0719, 0.0561, 0.046, 0.028, 0.019, 0.014, 0.01]
# fmt: on


def build() -> oc.Model:
    m = oc.Model("gas oil", horizon=TIMES[-1])
    oil, gasoline = m.state("oil", initial=1), m.state("gasoline", initial=0)
    k = m.variable("k", size=3, bounds=(0, None))
    m.dynamics(oil.dot == -(k[0] + k[2]) * oil**2, gasoline.dot == k[0] * oil**2 - k[1] * gasoline)
    m.minimize(oc.sum((oil.at(TIMES) - np.array(OIL)) ** 2 + (gasoline.at(TIMES) - np.array(GASOLINE)) ** 2))
    return m
