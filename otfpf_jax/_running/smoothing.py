"""The verbs that use all the data for each time: a forward pass, and then a backward one."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._arrays import RealArrayLike, as_count
from .._beliefs.backward import BackwardKernel, whitened
from .._beliefs.base import AbstractBelief
from .._beliefs.mixture import Mixture
from .._checks import Status, numerical_fault
from .._data.records import AbstractRecord
from .._engine.programs import program
from .._filters.base import AbstractFilter
from .._health.approximations import coalesced
from .._health.doubts import Doubts, Setting
from .._health.memory import check_fits
from .._health.zero_variances import with_undefined_gradients
from .._jax.draws import required
from .._linalg.factored import Factored
from .._linalg.kernels import matmul
from .._linalg.polar import polar
from .._methods.base import AbstractBackwardPass, UndefinedGradients
from .._methods.smoother import sampled_paths, smoothed_laws, through_padding
from .._models.base import AbstractModel
from .filtering import EVERYTHING, ForwardPass, forward_pass, launch, ready
from .jobs import Job, first_state, prepare
from .result import Result, Save, Snapshot, check_save, deliver
from .state import State, as_key


def smooth(
    filter: AbstractFilter,
    model: AbstractModel,
    data: AbstractRecord,
    *,
    key: PRNGKeyArray | None = None,
    particles: RealArrayLike | None = None,
    state: State | None = None,
    save: Save = EVERYTHING,
    throw: bool = True,
    parallel: bool = False,
) -> Result:
    """Estimates the state at each time from all the data. The arguments are those of `run`.

    This is the Rauch–Tung–Striebel smoother, which is exact for `Kalman`. A particle filter
    regresses each ensemble on its own forecast, and its smoothed particles are the filtered ones
    moved to the smoothed mean and covariance. `MixtureFilter` smooths each component, and so keeps
    its modes. The likelihood, the innovations, the warnings and the final state are those of the
    forward pass. `Laplace` gives the moments about the most probable path, and its final state is
    the last of them.

    On a `SimulatorModel`, `BootstrapFilter` follows its particles back through their ancestors.
    Each smoothed particle is then a path that the model took, and `.ess` counts the different
    ancestors behind each row's moments.

    Examples:
        >>> model = fpf.LinearModel(A=0, C=1, Q=1, R=1, prior=fpf.Gaussian(0, 1))
        >>> data = fpf.Samples([0, 1, 2], [0.5, 1.0, 1.5])
        >>> print(np.array(fpf.smooth(fpf.Kalman(), model, data).mean[:, 0]).round(2))
        [0.46 0.88 1.19]
    """
    job = prepare(
        filter, model, data, state, smoothing=True, parallel=parallel, particles=particles
    )
    check_save(save, job)
    _check_memory("`smooth`", job, (job.layout.n or 0) * save.particles)
    done = launch(lambda *x: _smooth(*x, save), job, key, particles, state, save.every)
    return deliver(*done, throw)


def sample_paths(
    filter: AbstractFilter,
    model: AbstractModel,
    data: AbstractRecord,
    n: int,
    *,
    key: PRNGKeyArray,
    particles: RealArrayLike | None = None,
    state: State | None = None,
) -> Float[Array, "n T d"]:
    """Draws n independent paths of the state given all the data, shape (n, T, d).

    Each row has the mean and covariance that `smooth` gives, and the rows are correlated as the
    model says. The draws are exact for `Kalman`, keep the modes of `MixtureFilter`, follow the
    weights of `Laplace(draws)`, and are Gaussian for any other filter. On a `SimulatorModel`,
    those of `BootstrapFilter` are its particles' own paths. Rows of NaN at the end carry the paths
    into the future. The other arguments are those of `run`.

    Examples:
        >>> model = fpf.LinearModel(A=0, C=1, Q=1, R=1, prior=fpf.Gaussian(0, 1))
        >>> data = fpf.Samples([0, 1, 2], [0.5, 1.0, 1.5])
        >>> fpf.sample_paths(fpf.Kalman(), model, data, 100, key=jax.random.key(0)).shape
        (100, 3, 1)
    """
    n, key = as_count("n", n, 1), as_key(required(key, "draw the paths"))
    job = prepare(filter, model, data, state, smoothing=True, particles=particles)
    _check_memory("`sample_paths`", job, 2 * n)
    paths, result, status = _draw(job, first_state(job, key, particles, state), key, n)
    deliver(result, status, throw=False)
    return status.enforce(paths)


def _check_memory(subject: str, job: Job, points: int) -> None:
    """Refuses a record whose backward kernels, and so many points at each row, cannot be held."""
    form, n, d = job.layout
    rank, copies = min(d, n or d), (n or 1) if form == Mixture.form else 1
    size = rank * (copies * (d + 6 * rank) + points) * job.bytes_per_column()
    check_fits(subject, size, "Smooth overlapping pieces, each from a `state=`.")


@program(statics=1)
def _smooth(job: Job, state: State, save: Save) -> tuple[Result, Status]:
    way = _by_own_pass if job.contract.method.has_backward_pass else _by_kernels
    done, snapshots = way(job, state, save)
    var = snapshots.var.clip(max=1) if job.contract.task.diffuse else snapshots.var
    overflow = ~jnp.isfinite(snapshots.mean + var).all()
    done = done.then(Status.of([numerical_fault(overflow, "The backward pass overflowed.")]))
    return done.result(job.data, snapshots, save.every), done.status


def _by_own_pass(job: Job, state: State, save: Save) -> tuple[ForwardPass, Snapshot]:
    done, back = _there_and_back(job, state)
    laws, lineage = back.smoothed(), back.lineage()
    snapshots = jax.vmap(partial(Snapshot.of, save=save))(_thinned(laws, save))
    if lineage is None:
        return done, snapshots
    if not save.particles:
        return _unless_coalesced(done, job, jax.vmap(lambda x: x.effective_size())(laws)), snapshots
    particles, weights, _ = _thinned(lineage, save)
    snapshots = snapshots._replace(particles=particles, weights=weights)
    return _unless_coalesced(done, job, lineage.sizes), snapshots


def _thinned(rows: PyTree, save: Save) -> PyTree:
    return jax.tree.map(lambda x: x[:: save.every], rows)


def _unless_coalesced(done: ForwardPass, job: Job, ancestors: Float[Array, " T"]) -> ForwardPass:
    """The pass, with a doubt about any rows that have so few effective ancestors."""
    contract, doubt = job.contract, coalesced(ancestors, job.padding)
    setting = Setting.of(contract.model, contract.filter)
    later = Doubts.of({"ancestors": doubt}, job.data._clock, setting).only_if(done.status.ok)
    return done._replace(doubts=done.doubts.then(later))


def _there_and_back(job: Job, state: State) -> tuple[ForwardPass, AbstractBackwardPass]:
    """The forward pass, and the method's own backward pass that can follow it."""
    done, contract = forward_pass(job, state, lambda x: x), ready(job, state._belief).contract
    back = contract.method.backward_pass(contract.model, done.snapshots, done.backward, job.padding)
    return done, back


def _by_kernels(job: Job, state: State, save: Save) -> tuple[ForwardPass, Snapshot]:
    def keep(belief: AbstractBelief) -> tuple[Snapshot, Array]:
        white = whitened(belief, belief.particles) if save.particles else None
        filtered = Snapshot.of(belief, Save(cov=False, particles=save.particles))
        return filtered._replace(particles=white), belief.root()

    done = forward_pass(job, state, keep)
    assert isinstance(done.backward, BackwardKernel)
    laws = smoothed_laws(through_padding(done.backward, job.padding), job.contract.task.parallel)
    thinned = _thinned((*done.snapshots, *laws), save)
    return done, jax.vmap(partial(_unwhitened, save))(*thinned)


def _unwhitened(
    save: Save,
    filtered: Snapshot,
    root: Float[Array, "d r"],
    mean: Float[Array, " r"],
    cov: Factored,
) -> Snapshot:
    """One row's smoothed estimate, from the smoothed law of ξ in x = filtered mean + root ξ."""
    mean, lower = filtered.mean + matmul(root, mean), cov.lower()
    factor, particles = matmul(root, lower), None
    if filtered.particles is not None:
        particles = mean + matmul(matmul(filtered.particles, polar(lower)), factor.T)
    full = Factored.of_factor(factor).matrix if save.cov else None
    return filtered._replace(mean=mean, var=(factor**2).sum(1), cov=full, particles=particles)


@program(statics=1)
def _draw(job: Job, state: State, key: PRNGKeyArray, n: int) -> tuple[Array, Result, Status]:
    # The filter has split the key in two, so a third part is new.
    key, snapshot = jax.random.split(key, 3)[2], partial(Snapshot.of, save=Save(cov=False))
    if job.contract.method.has_backward_pass:
        done, back = _there_and_back(job, state)
        filtered, paths = jax.vmap(snapshot)(done.snapshots), back.paths(n, key)
        if (lineage := back.lineage()) is not None:
            done = _unless_coalesced(done, job, lineage.sizes)
        if job.contract.task.diffuse:
            unknown = jnp.isinf(jax.vmap(snapshot)(back.smoothed()).var)
            paths = jnp.where(unknown[None], jnp.copysign(jnp.inf, paths), paths)
    else:
        done = forward_pass(job, state, lambda x: (snapshot(x), x.root()))
        assert isinstance(done.backward, BackwardKernel)
        filtered, roots = done.snapshots
        paths = sampled_paths(done.backward, filtered.mean, roots, n, key)
    everywhere = UndefinedGradients(prior=True, Q=True, R=True)
    paths = with_undefined_gradients(paths, job.contract.model, everywhere)
    return paths, done.result(job.data, filtered, 1), done.status
