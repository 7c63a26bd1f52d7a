"""What the batches of one model share."""

from dataclasses import dataclass

from cvvb_core.arrays import Floats

IS2, AIS = "is2", "ais"

_PATH_DIMS = {
    "shrinkage": ("effect",),
    "pivot": ("effect",),
    "start_mean": ("variable",),
    "start_chol": ("block", "coefficient", "coefficient2"),
    "betas": ("knot",),
    "steps": ("knot",),
    "temperatures": ("single",),
    "spread": ("single",),
}
PILOT_DIMS: dict[str, tuple[str, ...]] = {
    "mu_draws": ("draw", "coefficient"),
    "sigma_draws": ("draw", "effect", "effect2"),
    "alpha_draws": ("draw", "subject", "effect"),
    "site_centre": ("subject", "effect"),
    "site_slope": ("subject", "effect"),
    "site_curvature": ("subject", "effect", "effect2"),
    "nodes": ("single",),
    "particles": ("single",),
    "mismatch": ("single",),
    **{f"{method}_{name}": dims for method in (IS2, AIS) for name, dims in _PATH_DIMS.items()},
}


@dataclass(frozen=True)
class Pilot:
    """`method` is the one to begin with; `note` says why, if that is not IS².

    Among the arrays, `ais_spread` and `mismatch` are the pilot's measures of each method's log
    weights, as standard deviations. Both use posterior draws, so unlike the weights themselves
    they also see what a proposal never visits.
    """

    method: str
    elbo: float
    note: str
    arrays: dict[str, Floats]
