"""`estimate`: from a true channel to what a base station knows of it."""

import functools
from dataclasses import dataclass, field

from numpy.typing import ArrayLike

from mestars_env.errors import InputError, checked_count
from mestars_env.estimation.bootstrap import BootstrapPosterior
from mestars_env.estimation.least_squares import estimate_by_least_squares
from mestars_env.estimation.lmmse import estimate_by_lmmse
from mestars_env.estimation.own import EstimatorFunction, OwnEstimator
from mestars_env.estimation.paths import estimate_paths
from mestars_env.estimation.pilots import OF_PLAUSIBLE_CHANNELS, Pilots, random_bits, send_pilots
from mestars_env.estimation.plan import LMMSE, PATHS, USUAL_POWER_DBM, PilotPlan
from mestars_env.estimation.posterior import ErrorDraws, Posterior
from mestars_env.host.threads import one_blas_thread
from mestars_env.instance import Instance

_KEPT_ESTIMATES = 256  # every method on a channel needs the same one, and so does every trial of a tuning


@dataclass(frozen=True, eq=False)
class Estimate:
    """What `estimate` finds. It holds nothing of the true channel but the pilots.

    Only `estimate` makes one. Its fields `_posterior` and `_seed` are private, and serve to draw plausible channels.

    Args:
        instance: The estimated channel, with the true scenario and start layout. This is what a method is given.
        pilots: What the base station measured.

    Example:
        >>> from mestars_env import Instance, Scenario, estimate
        >>> estimate(Instance.draw(Scenario()), pilot_symbols=1024).instance.nlos.shape
        (16, 8)
    """

    instance: Instance
    pilots: Pilots
    _posterior: Posterior = field(repr=False)
    _seed: int = field(repr=False)


def estimation_errors(result: Estimate, draws: int) -> ErrorDraws:
    """Draw errors that the estimate may have. The estimate plus each of them is a *plausible* channel."""
    bits = random_bits(result._seed, OF_PLAUSIBLE_CHANNELS)
    return result._posterior.errors(bits, draws)


def estimate(
    instance: Instance,
    pilot_symbols: int,
    pilot_layouts: int | ArrayLike | None = None,
    pilot_power_dbm: float = USUAL_POWER_DBM,
    estimator: str | EstimatorFunction | None = None,
    seed: int = 0,
) -> Estimate:
    """Let the users send pilots over a true channel, and estimate the channel from them.

    Args:
        instance: The scenario and the true channel.
        pilot_symbols: T, for all layouts together. Each layout needs K·N_S, or K·(N_S + 1) with a direct link.
        pilot_layouts: J, the number of layouts in which the elements stand in turn. The first is the start layout, and
            the others are random. By default 2, or 1 for "least-squares". It may also be the (J, N_S, 2) layouts.
        pilot_power_dbm: The power of each user.
        estimator: "lmmse" for the paper's model, "paths" for a path list, "least-squares" for any channel, or your own
            function from the `Pilots` to an `Instance`. By default, the first of these that fits.
        seed: It chooses the noise and the random layouts. Channel i of a comparison has seed i.

    Returns:
        The estimated instance, and the pilots.

    Example:
        >>> from mestars_env import Instance, Scenario, estimate
        >>> true = Instance.draw(Scenario.from_file("multipath"))
        >>> found = estimate(true, pilot_symbols=4096)
        >>> len(true.paths.inbound_gains), len(found.instance.paths.inbound_gains)
        (5, 5)
    """
    if not isinstance(instance, Instance):
        raise InputError(f"expected an Instance, such as Instance.draw(scenario), got {type(instance).__name__}")
    plan = PilotPlan.checked(pilot_symbols, pilot_layouts, pilot_power_dbm, estimator)
    plan.warn_of_waste(instance)
    return _estimate(plan, instance, checked_count("seed", seed, 0, 2**64 - 1))


@functools.lru_cache(maxsize=_KEPT_ESTIMATES)
def estimate_by(plan: PilotPlan, instance: Instance, seed: int) -> Estimate:
    """Return what `estimate` would. The answer is shared, so it must not be changed."""
    return _estimate(plan, instance, seed)


def check_before_work(plan: PilotPlan, instance: Instance) -> None:
    """Refuse or warn of what the plan cannot do on instances like this one. A user's estimator is tried once."""
    plan.check_instance(instance)
    plan.warn_of_waste(instance)
    if isinstance(plan.estimator, OwnEstimator):
        estimate_by(plan, instance, 0)


def _estimate(plan: PilotPlan, instance: Instance, seed: int) -> Estimate:
    plan.check_instance(instance)
    with one_blas_thread():
        layouts = plan.layouts_for(instance, seed)
        pilots = send_pilots(instance, layouts, plan.symbols, plan.power_dbm, seed)
        posterior = _posterior(plan.estimator_for(instance), pilots, seed)
    return Estimate(posterior.instance, pilots, posterior, seed)


def _posterior(estimator: str | OwnEstimator, pilots: Pilots, seed: int) -> Posterior:
    """Run the estimator. One that has no formula for its errors gets them by the bootstrap."""
    if estimator == LMMSE:
        return estimate_by_lmmse(pilots)
    if estimator == PATHS:
        return estimate_paths(pilots)
    function = estimator if isinstance(estimator, OwnEstimator) else estimate_by_least_squares
    return BootstrapPosterior(function(pilots), function, pilots, seed)
