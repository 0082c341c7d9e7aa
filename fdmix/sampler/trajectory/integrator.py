"""One Hamiltonian move of everything at once, in non-centred coordinates.

The Gibbs steps are slow wherever W or alpha tells much more about a parameter than the data do:
rare events, sparse curves, cutpoints, the smallest variances of Sigma. Here W is integrated out
and alpha moves along with Sigma, so these are the fast directions.

It follows the likelihood of one stratum, its *leader*. A level's is that of its messages, with all
within it integrated out, and serves where the level has little variance beside those. The subjects
take all levels along *together* if the data tell much less about those than W does.

The trajectory is only a proposal, so the subjects follow it in single precision, twice as fast.
The energies that accept or reject it are in double precision.
"""

import math

from fdmix.sampler.machinery.compilation import kernel
from fdmix.sampler.machinery.lanes import WIDTH, total
from fdmix.sampler.machinery.linalg import clear
from fdmix.sampler.machinery.matrices import transpose
from fdmix.sampler.machinery.products import HEIGHT, add_panel_transposed, panel_times
from fdmix.sampler.machinery.random import accepts, fill_normal, uniform
from fdmix.sampler.machinery.views import lanes
from fdmix.sampler.predictor import publish
from fdmix.sampler.priors.coefficients import add_gradients, share_variance
from fdmix.sampler.priors.wishart import strengths
from fdmix.sampler.state.blocks import add_blocks, each_block
from fdmix.sampler.state.chain import Metric
from fdmix.sampler.state.run import Run, Stratum
from fdmix.sampler.state.workspace import Trajectory
from fdmix.sampler.trajectory.coordinates import enter, leave, unpack
from fdmix.sampler.trajectory.ends import choose_block, keep_block, weigh
from fdmix.sampler.trajectory.gradient import finish_coefficients, finish_covariance
from fdmix.sampler.trajectory.levels import write_gamma
from fdmix.sampler.trajectory.subjects import advance_block, metric_of

# The three-stage integrator of Blanes, Casas and Sanz-Serna (2014), whose energy error for a
# normal target is far below the leapfrog's at equal cost.
_DRIFT, _KICK = 0.29619504261126, 0.11888010966548
_DRIFTS = (_DRIFT, 1 - 2 * _DRIFT, _DRIFT)
_KICKS = (0.5 - _KICK, 0.5 - _KICK, 2 * _KICK)
_CAUTIOUS = 0.1  # the share of trajectories that take short steps
_SLACK = 2.0  # how much stiffer than in tuning a smooth term's prior may get before it brakes


@kernel
def _draw_momenta(stratum: Stratum, metric: Metric) -> None:
    """Draw the shared ones, and suit the speeds to the learned priors, which stay as they are."""
    structure, chain, path = stratum.structure, stratum.chain, stratum.path
    fill_normal(chain.rng, lanes(path.momentum), len(path.momentum) // WIDTH)
    for k in range(len(metric.order)):
        block, j, change = metric.block[k], metric.order[k], 0.0
        if structure.hierarchical:
            within, across = strengths(structure, chain, block)
            change = metric.shares[k, 0] * (within / metric.typical_strengths[block, 0] - 1)
            change += metric.shares[k, 1] * (across / metric.typical_strengths[block, 1] - 1)
        # Directions stiffen together, so a rise counts twice.
        path.speeds[k], path.brakes[k] = 1 / math.sqrt(1 + max(2 * change, change / 2)), 1.0
        term = structure.smooth_term[j] if j < len(chain.beta) else -1
        if term >= 0:
            variance, tied = chain.smooth_sd[term] ** 2, structure.ties.term_of[j]
            if tied >= 0:
                variance += chain.shape_sd[tied] ** 2 * metric.shape_variance[j]
            path.brakes[k] = min(math.sqrt(_SLACK * variance / metric.typical_variance[j]), 1.0)


@kernel
def _advance_shared(metric: Metric, path: Trajectory, kick: float, drift: float) -> None:
    """Kick `path.momentum` by `path.gradient`, then drift `path.position`, along the metric."""
    order, first, column = metric.order, metric.first_entry, metric.column
    velocity, p, speed = lanes(path.velocity), path.momentum, path.speeds
    for k in range(len(order)):
        path.force[k] = path.brakes[k] * path.gradient[order[k]]
    clear(velocity, len(path.velocity) // WIDTH)
    for panel in range(len(first) - 1):
        a, b, c, d = panel_times(metric.value, first, column, panel, lanes(path.force))
        k = HEIGHT * panel
        p[k] += kick * speed[k] * total(a)
        p[k + 1] += kick * speed[k + 1] * total(b)
        p[k + 2] += kick * speed[k + 2] * total(c)
        p[k + 3] += kick * speed[k + 3] * total(d)
        speeds = (
            p[k] * speed[k],
            p[k + 1] * speed[k + 1],
            p[k + 2] * speed[k + 2],
            p[k + 3] * speed[k + 3],
        )
        add_panel_transposed(metric.value, first, column, panel, speeds, velocity)
    for k in range(len(order)):
        path.position[order[k]] += drift * path.brakes[k] * path.velocity[k]


@kernel
def _weigh_all(run: Run, first: int, stop: int, at_end: bool) -> float:
    """Return the log density of the momenta, of z and of the data, at one end."""
    result, run.orders.at_end[0] = 0.0, at_end
    for k in range(stop - 1, first - 1, -1):  # the leader last, since it inherits from the others
        stratum = run.strata[k]
        result += weigh(run, stratum)
        for j in range(len(metric_of(run, stratum).order)):
            result -= stratum.path.momentum[j] * stratum.path.momentum[j] / 2
    run.orders.at_end[0] = False
    return result


@kernel
def _stage(run: Run, first: int, stop: int, kick: float, drift: float) -> float:
    """Kick and drift everything; return the shared parameters' log prior from before."""
    subjects, result = run.strata[0], 0.0
    run.orders.kick[0], run.orders.drift[0] = kick, drift
    for k in range(first, stop):
        result += unpack(run.strata[k], metric_of(run, run.strata[k]))
        if k > first:
            each_block(run, run.strata[k], write_gamma)
    if stop > first + 1:
        share_variance(run, True)
    if first == 0:
        publish(run, subjects.path.position, subjects.path.family)
    for k in range(first, stop):
        stratum = run.strata[k]
        structure, path = stratum.structure, stratum.path
        each_block(run, stratum, advance_block)
        transpose(add_blocks(stratum.sums.outer), path.by_root)
        if k == 0:
            result += finish_coefficients(subjects)
        by_beta = path.gradient[: len(stratum.chain.beta)]
        beta = subjects.point.beta
        tied = add_gradients(
            structure, subjects.chain, beta, path.root, path.work, by_beta, path.by_root
        )
        result += finish_covariance(structure, stratum.chain, path) + tied * (k == first)
        _advance_shared(metric_of(run, stratum), path, kick, drift)
    return result


@kernel
def _held_stage(run: Run, first: int, stop: int, kick: float, drift: float) -> None:
    """Kick and drift z alone."""
    run.orders.kick[0], run.orders.drift[0] = kick, drift
    for k in range(first + 1, stop):
        each_block(run, run.strata[k], write_gamma)
    for k in range(first, stop):
        each_block(run, run.strata[k], advance_block)


@kernel
def _balance(step: float) -> float:
    """Return the factor on drifts, and divisor of kicks, with which a step is a rotation.

    A direction of unit variance then keeps its energy exactly. Most of z is near that, so the steps
    need hardly shrink as subjects are added.
    """
    x, p, x_by_p, p_by_p = 1.0, 0.0, 0.0, 1.0
    for stage in range(4):
        kick = step * (_KICK if stage % 3 == 0 else _KICKS[0])
        p, p_by_p = p - kick * x, p_by_p - kick * x_by_p
        drift = step * _DRIFTS[stage % 3] * (stage < 3)
        x, x_by_p = x + drift * p, x_by_p + drift * p_by_p
    return math.sqrt(-p / x_by_p) if step < 2 else 1.0


@kernel
def _follow(run: Run, first: int, stop: int, step: float, last: int) -> tuple[float, int]:
    """Return the log of a trajectory's Metropolis ratio, and the gradients that it took."""
    gain, ratio = -_weigh_all(run, first, stop, False), _balance(step)
    for stage in range(last + 1):
        end = (stage == last) - (stage == 0)
        kick = step / ratio * (_KICK if end else _KICKS[(stage - 1) % 3])
        drift = 0.0 if end > 0 else step * ratio * _DRIFTS[stage % 3]
        if run.orders.held[0]:
            _held_stage(run, first, stop, kick, drift)
            continue
        log_prior = _stage(run, first, stop, kick, drift)
        if not math.isfinite(log_prior):
            return math.nan, stage + 1
        gain += end * log_prior
    return gain + _weigh_all(run, first, stop, True), last + 1


@kernel
def move(run: Run, leader: Stratum, together: bool) -> tuple[float, int]:
    """Follow one trajectory; return its acceptance probability and the gradients it took.

    The leader's point must be where its chain stands, and the orders must name what it inherits.
    """
    rng, tuning, first = leader.chain.rng, leader.tuning, leader.number
    step = tuning.step_size[0] * (1.2 - 0.4 * uniform(rng))
    if uniform(rng) < _CAUTIOUS:  # or a chain could stick where the posterior is stiffer
        step *= 0.1 + 0.5 * uniform(rng)
    # A fixed length would carry some directions to their mirror image, and never change their size.
    last = 3 * int(tuning.n_steps[0] * (0.5 + uniform(rng)) + 0.5)
    if last == 0:
        return 1.0, 0
    stop = len(run.strata) if together else first + 1
    run.orders.leader[0], run.orders.together[0], run.orders.held[0] = first, together, False
    for k in range(first, stop):
        enter(run.strata[k], metric_of(run, run.strata[k]))
        _draw_momenta(run.strata[k], metric_of(run, run.strata[k]))
    gain, n_gradients = _follow(run, first, stop, step, last)
    if not math.isfinite(gain):
        return 0.0, n_gradients
    for k in range(first, stop if accepts(rng, gain) else first):
        leave(run.strata[k])
        each_block(run, run.strata[k], keep_block)
    return math.exp(min(gain, 0.0)), n_gradients


@kernel
def move_curves(run: Run, together: bool, step: float, n_steps: int) -> float:
    """Follow a trajectory of the curves alone, and return the share that accepted it.

    Each subject then decides for itself, unless the levels move too. One who meets a stiff place
    stops no other, so the steps can be far longer. It reads the paths' roots and whiteners.
    """
    subjects, stop = run.strata[0], len(run.strata) if together else 1
    run.orders.leader[0], run.orders.together[0], run.orders.held[0] = 0, together, True
    gain = _follow(run, 0, stop, step, 3 * n_steps)[0]
    if not together:
        each_block(run, subjects, choose_block)
        return add_blocks(subjects.sums.density)[0] / len(subjects.position)
    if not accepts(subjects.chain.rng, gain):
        return 0.0
    for k in range(stop):
        each_block(run, run.strata[k], keep_block)
    return 1.0
