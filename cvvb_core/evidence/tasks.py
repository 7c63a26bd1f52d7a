"""The two kinds of task: a model's plan, and one batch of its importance weights."""

import math

import numpy as np

from cvvb_core.arrays import LANES, LOG_ZERO, LOG_ZERO_THRESHOLD, Floats, log_mean_exp
from cvvb_core.errors import FitError, failing_cleanly
from cvvb_core.evidence import is2
from cvvb_core.evidence.ais import Path, anneal, tune
from cvvb_core.evidence.pilot import AIS, IS2, Pilot
from cvvb_core.evidence.stopping import MAX_MISMATCH
from cvvb_core.evidence.surrogate import Sites
from cvvb_core.mcmc.sampler import Sampler
from cvvb_core.model.specification import Model
from cvvb_core.model.trials import Trials
from cvvb_core.posterior.draws import Draws
from cvvb_core.posterior.noncentred import PartialNonCentring
from cvvb_core.posterior.problem import Problem
from cvvb_core.seeds import stream
from cvvb_core.settings import EvidenceSettings
from cvvb_core.vi import fit as vb
from cvvb_core.vi.block_gaussian import BlockGaussian
from cvvb_core.vi.optimiser import estimate_elbo
from cvvb_core.vi.warm_start import State, storable, warm_start

# Both methods move and weigh on condensed cells, and end with an exact correction. They take the
# fewest nodes (0 for every trial) whose correction has at most this standard deviation.
_NODES, _CORRECTION_SPREAD = (6, 8, 10, 12, 16, 24), 0.15
_PILOT_DRAWS, _KEPT_DRAWS = 48, 256
_PILOT_PARTICLES, _MAX_PARTICLES, _INNER_VARIANCE = 64, 512, 0.3
_IS2_LANE_GROUPS = 8


def run_pilot(
    model: Model, trials: Trials, seed: int, settings: EvidenceSettings, warm: State | None = None
) -> Pilot:
    """Fit all the data, refine the fit into draws, and run each method's pilot on those."""
    problem, rng = Problem.on_all_trials(model, trials), stream(seed, model.key, "plan")
    with failing_cleanly():
        q = vb.fit(problem, rng, warm_start(problem, warm), effort=2).q
        posterior, shift = vb.compressed_posterior(problem, q, rng, 0.01)
        elbo = estimate_elbo(posterior, q, rng, 200) + shift
        unconstrained = Sampler(problem, q, rng, max_leapfrog=32).draw(
            max(_PILOT_DRAWS, problem.prior.n_effects)
        )
        kept = np.linspace(0, unconstrained.shape[1] - 1, _KEPT_DRAWS // LANES).astype(int)
        draws = Draws.from_points(problem, unconstrained[:, kept], rng)
        arrays = {f"{name}_draws": _mixed(values) for name, values in vars(draws).items()}

        nodes = _enough_nodes(problem, np.ascontiguousarray(unconstrained[:, -1].T))
        arrays["nodes"] = np.array([float(nodes)])

        method, note, units = (
            AIS,
            "",
            PartialNonCentring.fit(problem.prior, _mixed(unconstrained), q.mean),
        )
        if settings.method != AIS:
            estimator = _estimator(problem, nodes, Sites.fit(posterior, _mixed(unconstrained)))
            try:
                arrays |= _pilot_is2(
                    estimator, q, units, _mixed(unconstrained[:, kept]), rng, settings
                )
                method = IS2
            except FitError as error:
                if settings.method == IS2:
                    raise FitError(f'IS² failed ({error}): set evidence.method = "auto"') from None
                note = f"IS² cannot be trusted here: {error}"
        if settings.method != IS2:
            temperatures, most = 100 + len(q.mean) // 4, 200 + 2 * len(q.mean)
            path = tune(
                problem.posterior(nodes),
                q,
                units,
                rng,
                temperatures,
                most,
                0.5,
                unconstrained[:, -1],
            )
            arrays |= path.arrays(AIS)
    return Pilot(method, elbo, note, storable(arrays))


def run_batch(
    model: Model, trials: Trials, pilot: Pilot, method: str, seed: int, index: int
) -> Floats:
    """Log weights whose exponentials each have the marginal likelihood as their expectation."""
    problem, rng = Problem.on_all_trials(model, trials), stream(seed, model.key, method, index)
    path, nodes = (
        Path.from_arrays(pilot.arrays, method, problem.prior),
        int(pilot.arrays["nodes"][0]),
    )
    with failing_cleanly():
        if method == IS2:
            estimator = _estimator(problem, nodes, Sites.from_arrays(pilot.arrays))
            particles = int(pilot.arrays["particles"][0])
            groups = [estimator.log_weights(path, particles, rng) for _ in range(_IS2_LANE_GROUPS)]
            log_weights = np.concatenate(groups)
        else:
            compressed = problem.posterior(nodes)
            points, log_weights = anneal(compressed, path, rng)
            log_weights += problem.posterior(precise=True)(points)
            log_weights -= np.maximum(compressed(points, np.empty_like(points)), LOG_ZERO_THRESHOLD)
    return np.where(np.isfinite(log_weights), log_weights, LOG_ZERO)


def _mixed(chains: Floats) -> Floats:
    """(chain, draw, ...) as one sequence, in which neighbours come from different chains."""
    return np.concatenate(chains.swapaxes(0, 1))


def _enough_nodes(problem: Problem, points: Floats) -> int:
    exact, unused = problem.posterior(precise=True)(points), np.empty_like(points)
    spreads = (
        (nodes, (exact - problem.posterior(nodes)(points, unused)).std()) for nodes in _NODES
    )
    return next((nodes for nodes, spread in spreads if spread <= _CORRECTION_SPREAD), 0)


def _estimator(problem: Problem, nodes: int, sites: Sites) -> is2.IS2:
    rough, exact = problem.posterior(nodes), problem.posterior(precise=True)
    return is2.IS2(problem.prior, problem.tau_bounds, sites, rough.likelihood, exact.likelihood)


def _inner_pilot(
    estimator: is2.IS2, unconstrained: Floats, rng: np.random.Generator
) -> tuple[float, int]:
    """How far the sites' p̃(y | θ) strays at posterior draws, and how many particles are needed."""
    results = [
        estimator.log_ratios(unconstrained[i : i + LANES], _PILOT_PARTICLES, rng)
        for i in range(0, len(unconstrained), 2 * LANES)
    ]
    inner = float(np.mean([variance for _, variance in results]))
    particles = min(_PILOT_PARTICLES * inner / _INNER_VARIANCE, _MAX_PARTICLES)
    particles = LANES * max(math.ceil(particles / LANES), 2)
    # What matters is the weight of the twentieth of the posterior that is covered worst. It is
    # stated as the standard deviation of log-normal weights that would do as badly.
    ratios = np.maximum(np.concatenate([ratios for ratios, _ in results]), LOG_ZERO_THRESHOLD)
    worst = np.quantile(ratios, 0.95) + log_mean_exp(-np.sort(ratios)[2:])
    return min(math.sqrt(1.645**2 + 2 * max(worst, 0)) - 1.645, 1e3), particles


def _pilot_is2(
    estimator: is2.IS2,
    q: BlockGaussian,
    units: PartialNonCentring,
    unconstrained: Floats,
    rng: np.random.Generator,
    settings: EvidenceSettings,
) -> dict[str, Floats]:
    """Raises FitError if the pilot fails, unless it merely doubts an IS² that was asked for."""
    mismatch, particles = _inner_pilot(estimator, unconstrained, rng)
    if mismatch > MAX_MISMATCH and settings.method != IS2:
        raise FitError(f"its pilot log weights have sd {mismatch:.1f}")
    path = tune(estimator.surrogate(), q, units, rng, 80, 240, 0.5)
    if path.spread > MAX_MISMATCH and settings.method != IS2:
        raise FitError(f"its pilot log weights have sd {path.spread:.1f}")
    found = {"mismatch": np.array([mismatch]), "particles": np.array([float(particles)])}
    return found | estimator.sites.arrays() | path.arrays(IS2)
