"""What the kernels of the trajectory method work on.

A stage's variables are s = (z, u). F is the Jacobian of its dynamics, G that of its constraints, and H the
Hessian of its Lagrangian. The last node has a state only, and its control entries are zero.

Each constraint row has a range for its multiplier: [0, inf] for an inequality, [-inf, inf] for an equality,
[0, 0] where it does not apply, and [0, w] for a cost ``w * max(row, 0)``, such as a soft constraint's.
"""

from __future__ import annotations

from ocdsl.numerics.native.workspace import Indices, Layout, Rows, Size, Vector, Workspace, padded


class Memory(Workspace):
    """`Rows` hold a vector or a matrix for each node. Most vectors hold `count` numbers for each."""

    nodes: Size
    n: Size
    size: Size
    width: Size
    """Of the rows, with their padding."""
    count: Size
    parameters: Size
    bounds: Size
    """How many of a stage's constraints, the first, are bounds of its control."""
    length: Size
    """The rows of a whole point."""
    everything: Vector

    # The model's functions, as `evaluation.run` reads them, and their buffers. The inputs start with p.
    limits_code: Indices
    residuals_code: Indices
    derivatives_code: Indices
    advance_code: Indices
    linear: Size
    """One if the derivatives depend on p alone, and two if they do not even depend on that."""
    clocks: Vector
    identity: Rows
    is_state: Rows
    inputs: Vector
    outputs: Vector

    # What the parameters decide.
    start: Rows
    """The lower and the upper bounds of the first state."""
    box: Rows
    """The lower and the upper bounds of s, which are infinite for its states."""
    least: Vector
    most: Vector
    given: Vector
    """The kinds of the first node's constraints that the fixed start decides, and so nothing can enforce."""

    # The point, and the functions there.
    point: Rows
    s: Rows
    costate: Rows
    y: Vector
    defects: Rows
    """Row 0 is what the start lacks, and row k + 1 what stage k's next state does."""
    costs: Vector
    rows: Vector
    violations: Vector
    gradient: Rows
    F: Rows
    G: Rows
    H: Rows
    cost: float
    violation: float
    """The worst, or infinite if a function is not finite. A defect counts relative to a state above one."""
    derived: int
    """Whether F, G and H are up to date."""

    # Typical sizes, which make the tolerances independent of the units.
    least_sizes: Rows
    sizes: Rows
    row_sizes: Vector
    cost_size: float
    """Of one stage."""
    stiffness: Vector
    """The weight of each constraint, if it is active."""

    # The factorisation of H + G' diag(weights) G, plus `damping` times a typical curvature.
    weights: Vector
    damping: float
    P: Rows
    """The Hessians of the cost to go."""
    L: Rows
    """Row ``k * m + c`` is that of entry c of stage k when it was eliminated, over its pivot."""
    pivots: Rows
    """Their reciprocals."""
    Q: Rows
    PF: Rows
    failed_node: int
    failed_entry: int
    budget: int
    """How many more factorisations the time limit allows."""

    # The step of the quadratic program, and its linearised constraints after it.
    step: Rows
    ds: Rows
    dcostate: Rows
    dy: Vector
    reached: Vector
    feedforward: Rows
    multipliers: Vector
    """Those from which a step's start. An inactive constraint keeps its own."""
    exact: int
    """Whether the weights are those of the active constraints, and not an interior point's."""

    # The interior-point method: the slacks of each multiplier's two limits, and their products' targets.
    below: Vector
    above: Vector
    below_target: Vector
    above_target: Vector
    below_change: Vector
    above_change: Vector
    mean_reached: Vector

    # The line search, and a controller's last good point.
    origin: Rows
    direction: Rows
    defect_penalties: Rows
    penalties: Vector
    next_damping: float
    moved: float
    """The last step, in typical sizes."""
    iterations: int
    fewest: int
    """The iterations that are taken even if the conditions already hold."""
    tol: float
    feasibility_tol: float
    plan: Rows
    plan_p: Vector
    plan_outcome: int
    plan_iterations: int
    control: Vector


def layout(nodes: int, n: int, m: int, count: int, lengths: dict[str, int]) -> Layout:
    """`lengths` has those of the arrays that depend on the model's functions. They come first."""
    size, width, rows = n + m, padded(n + m), nodes * count
    whole = 2 * nodes + -(-rows // width)
    lengths = {"everything": 0, "identity": size, "is_state": 1} | lengths
    lengths |= {"s": nodes, "costate": nodes, "y": rows, "ds": nodes, "dcostate": nodes, "dy": rows}
    lengths |= {
        "start": 2,
        "box": 2,
        "sizes": 1,
        "least_sizes": 1,
        "given": count,
        "costs": nodes,
        "control": m,
    }
    lengths |= {"F": nodes * n, "G": rows, "H": nodes * size, "P": nodes * n, "L": nodes * m + n}
    lengths |= {"Q": size, "PF": n, "origin": whole, "direction": whole, "plan": whole}
    for name, kind in Memory.fields.items():
        if kind in ("Rows", "Vector") and name not in ("point", "step"):
            lengths.setdefault(name, nodes if kind == "Rows" else rows)
    found = Layout(Memory, width, lengths)
    found.offsets["everything"] = 0
    found.span("point", "s", "y")
    found.span("step", "ds", "dy")
    return found
