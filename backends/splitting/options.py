"""The options, and which of the paper's iterations they ask for."""

from dataclasses import dataclass
from numbers import Real

from ocdsl.errors import ModelError

_NAMES = {"dr": "Douglas-Rachford", "dykstra": "Dykstra", "aac": "Aragón Artacho-Campoy"}
METHODS = tuple(_NAMES)
_OWN_SWEEPS = 50  # of a method that is asked for by name; on the paper's problem they give four digits


@dataclass(frozen=True)
class SplittingOptions:
    """Giving any of these runs the plain iteration of Bauschke, Burachik and Kaya, with no acceleration."""

    lam: float | None = None
    """The parameter of Douglas-Rachford, between 0 and 1."""
    alpha: float | None = None
    """The relaxation of Aragón Artacho and Campoy's method, above 0 and at most 1."""
    beta: float | None = None
    """Its reflection, between 0 and 1."""
    swap: bool = False
    """Whether to project onto the dynamics first."""

    def __post_init__(self) -> None:
        for name in ("lam", "alpha", "beta"):
            value: object = getattr(self, name)
            number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else -1.0
            if value is not None and not (0 < number < 1 or (name == "alpha" and number == 1)):
                top = "at most 1" if name == "alpha" else "below 1"
                raise ModelError(f"`{name}` must be a number above 0 and {top}, not {value!r}.")
        if self.swap not in (True, False):
            raise ModelError(f"`swap` must be True or False, not {self.swap!r}.")
        if self.lam is not None and (self.alpha, self.beta) != (None, None):
            raise ModelError("`lam` belongs to 'dr', and `alpha` and `beta` to 'aac'. Give one set.")


@dataclass(frozen=True)
class Iteration:
    """``b = P(lam x); x += gamma (Q(2 beta b - x) - b)``, or Dykstra's method."""

    method: str
    lam: float
    beta: float
    gamma: float
    swap: bool
    plain: bool
    """Whether it runs to the end, with no acceleration."""
    sweeps: int
    """Otherwise, how many sweeps it takes besides the few that find the scales."""

    @property
    def name(self) -> str:
        return _NAMES[self.method]

    @property
    def step(self) -> float:
        """The size of the proximal step: the multipliers are this times the miss of the end conditions."""
        if self.method == "dr":
            return (1 if self.swap else self.lam) / (1 - self.lam)
        return 1 / (2 - 2 * self.beta) if self.method == "aac" else 1.0


def iteration(method: str | None, options: SplittingOptions, pure: bool = False) -> Iteration:
    reflects = (options.alpha, options.beta) != (None, None)
    implied = "dr" if options.lam is not None else "aac" if reflects else None
    if method and implied and method != implied:
        given = "`lam` belongs" if implied == "dr" else "`alpha` and `beta` belong"
        raise ModelError(
            f"{given} to the method {implied!r}, not to {method!r}. Change the method, or leave it out."
        )
    sweeps, method, swap = _OWN_SWEEPS if method else 0, method or implied or "dr", bool(options.swap)
    plain = pure or bool(implied) or swap or method == "dykstra"
    if method == "aac":
        alpha, beta = float(options.alpha or 0.9), float(options.beta or 0.8)
        return Iteration(method, 1.0, beta, 2 * alpha * beta, swap, plain, sweeps)
    lam = float(options.lam or 0.75) if method == "dr" else 1.0
    return Iteration(method, lam, 1.0, 1.0, swap, plain, sweeps)
