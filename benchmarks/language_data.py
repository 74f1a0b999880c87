"""The cost of data against their length: compiling a battery, and reading one value in native code."""

import time

import casadi as ca
import numpy as np
from common import table

import ocdsl as oc
from ocdsl.numerics.discretization.mesh import default_mesh
from ocdsl.numerics.native.codegen import Native

READS = 2_000_000


def cpu_time(work, repeats=3):
    times = []
    for _ in range(repeats):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def battery(prices):
    m = oc.Model("battery", horizon=len(prices))
    energy, power = m.state("energy", initial=0, bounds=(0, 366)), m.control("power", bounds=(-50, 50))
    m.dynamics(energy.dot == power)
    m.minimize(oc.integral(m.series("price", prices) * power))
    problem = m.compile()
    return problem, default_mesh(problem, 20, problem.defaults)


def nanoseconds(x, value, end):
    native, at = Native(ca.Function("read", [x], [value])), np.linspace(0, end, READS)[:, None]
    return 1e9 * cpu_time(lambda: native(at)) / READS


def main():
    random, rows = np.random.default_rng(0), []
    for hours in (240, 8760, 87_600):
        prices, x = random.uniform(20, 80, hours), ca.SX.sym("x")
        building = cpu_time(lambda: battery(random.uniform(20, 80, hours)))  # noqa: B023
        problem = battery(prices)[0]
        price = ca.substitute(problem.phases[0].integrands, problem.u, ca.SX(1))
        even, uneven = np.arange(float(hours)), np.cumsum(random.uniform(0.5, 1.5, hours))
        splines = [nanoseconds(x, oc.table(places, prices).lower(x), hours) for places in (even, uneven)]
        rows.append([hours, 1e3 * building, nanoseconds(problem.t, price, hours), *splines])
    table(["Values", "Build, compile and mesh (ms)", "Series (ns)", "Cubic table (ns)", "Uneven (ns)"], rows)


if __name__ == "__main__":
    main()
