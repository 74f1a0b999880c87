"""The hjb backend's errors, against the paper's figures and closed forms. Nothing here is timed."""

import numpy as np
from common import table

import ocdsl as oc

PUBLISHED = {
    (2, 41): (2.60e-2, 1.42e-2),
    (2, 81): (1.36e-2, 6.83e-3),
    (3, 21): (9.92e-3, 2.07e-2),
    (3, 41): (5.66e-3, 1.22e-2),
}
GAIN, DISCOUNT = 0.65887234, 0.1


def exact_eikonal(x):
    """Appendix B of Kalise, Kröner and Kunisch: the value and the control."""
    r, corner = np.linalg.norm(x, axis=1), 1 / GAIN

    def particular(r):
        return r**2 / (2 * DISCOUNT) - r / DISCOUNT**2 + 1 / DISCOUNT + 1 / DISCOUNT**3

    far = particular(r) + (corner - particular(corner)) * np.exp(DISCOUNT * (corner - r))
    return np.where(r <= corner, GAIN * r**2, far), -x / np.maximum(r, corner)[:, None]


def eikonal():
    rows = []
    for (dimensions, count), published in PUBLISHED.items():
        m, row = oc.models.load("eikonal", dimensions=dimensions), [f"{count}^{dimensions}", *published]
        x = np.stack(np.meshgrid(*[np.linspace(-1, 1, count)] * dimensions), axis=-1).reshape(-1, dimensions)
        value, control = exact_eikonal(x)
        for order in (1, 3):
            solution = m.solve("hjb", domain={"x": (-1, 1)}, grid=count, order=order, pure=True)
            row += [
                np.abs(solution.value(x) - value).mean(),
                np.linalg.norm(solution.policy(x) - control, axis=1).mean(),
            ]
        rows.append([*row, min(published[0] / row[-2], published[1] / row[-1])])
    headers = [
        f"{source}: {what}" for source in ("published", "order 1", "order 3") for what in ("value", "control")
    ]
    table(["nodes", *headers, "least gain"], rows)


def minimum_time():
    s, v = np.random.default_rng(0).uniform(-1, 1, (2, 5000))
    side = np.sign(s + v * np.abs(v) / 2)
    exact, rows = side * v + 2 * np.sqrt(side * s + v**2 / 2), []
    for grid in (101, 201, None):
        solution = oc.models.load("minimum_time").solve("hjb", grid=grid, pure=True)
        error = np.abs(solution.value(np.column_stack([s, v])) / exact - 1).mean()
        rows.append(
            [solution.stats["grid"][0], f"{error:.2%}", f"{solution.cost:.4f}", solution.feasibility_tol]
        )
    table(["minimum time: nodes an axis", "mean error", "closed loop from (1, 0)", "tolerance"], rows)


def zermelo():
    rows = []
    for start, best in (((-2.5, -1), 2.240733), ((-1.5, 1.5), 1.867437), ((-2, 0.5), 1.522471)):
        solution = oc.models.load("zermelo", start=start).solve("hjb", steps=10, scheme="heun", pure=True)
        rows.append([start, solution.status, f"{solution.cost:.6f}", f"{solution.cost / best - 1:.2%}"])
    table(["zermelo: start", "status", "cost", "above the best known"], rows)


if __name__ == "__main__":
    eikonal()
    minimum_time()
    zermelo()
