"""A chain's state as files hold it: the model's quantities, by name and in the user's order.

The metric is not stored. It is built again from the typical point and the information that tuning
measured, so the packing of the data may change without a new format. Arrays without entries are
left out. A state without `step_size` has neither its tuning nor alpha. A level's state has the same
names after its own and a dot.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fdmix.sampler.likelihoods.parameters import as_vector, by_name
from fdmix.sampler.packing.tiles import Places
from fdmix.sampler.state.chain import Anchor, Chain, State, Trace, Tuning, empty_draws

Stored = dict[str, np.ndarray]

_POINT = {
    "beta": ("coefficient",),
    "noise_variance": ("response",),
    "cutpoints": ("cutpoint",),
    "smooth_sd": ("smooth",),
    "shape_sd": ("tied_smooth",),
    "association": ("link",),
    "family_parameters": ("family_parameter",),
    "prior_df": ("block",),
    "cross_weight": ("block",),
    "hyper": ("hyperparameter",),
    "root": ("basis", "basis2"),
    "alpha": ("subject", "basis"),
}
_NUMBERS = ("step_size", "n_steps", "n_sweeps", "n_adapted")
# A state that is still being tuned also has `information_sum` and `history_...`.
DIMENSIONS: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(["iteration", "rng", *_NUMBERS], ()),
    **_POINT,
    **{f"typical_{name}": dims for name, dims in _POINT.items()},
    "typical_roots": ("recent_draw", "basis", "basis2"),
    "information": ("observation",),
    "hyper_step": ("hyperparameter",),
    "df_step": ("block",),
    "cross_weight_step": ("block",),
}


def store(state: State, places: Places) -> Stored:
    """Return all that `restore` needs of one stratum."""
    chain, tuning, shown = state.chain, state.tuning, places.problem.order_shown
    point = chain._asdict() | {"alpha": places.by_subject(chain.alpha)}
    hyper_step, strengths = np.split(tuning.hyper_step, [len(chain.hyper)])
    stored = {
        "iteration": np.array(state.iteration),
        "rng": chain.rng.reshape(()),
        **_shown(point, places),
        **_shown(state.anchor._asdict(), places, "typical_"),
        "typical_roots": state.anchor.roots[:, shown[:, None], shown],
        "information": state.anchor.information,
        **{name: getattr(tuning, name).reshape(()) for name in _NUMBERS},
        "hyper_step": hyper_step,
        "df_step": strengths[::2],
        "cross_weight_step": strengths[1::2],
        **{f"history_{name}": x for name, x in named(state.history._asdict(), places).items()},
    }
    if len(tuning.information):
        stored["information_sum"] = places.by_observation(tuning.information)
    return {name: values for name, values in stored.items() if values.size}


def named(values: Mapping[str, np.ndarray], places: Places) -> Stored:
    """Return the fields of a chain or of its draws, with the families' parameters by name."""
    own = by_name(places.tiles.parameters, values["family"])
    return {name: x for name, x in values.items() if name != "family"} | own


def restore_chain(stored: Stored, places: Places) -> Chain:
    """Return where the chain stands."""
    point = _point(stored, places)
    return Chain(
        rng=stored["rng"].reshape(1).copy(), **point | {"alpha": places.by_tile(point["alpha"])}
    )


def restore(stored: Stored, places: Places, *, adapt: bool) -> State:
    """Return the state that `store` was given, without its metric."""
    chain, none = restore_chain(stored, places), np.zeros(0)
    inside = np.argsort(places.problem.order_shown)
    anchor = Anchor(
        **_point(stored, places, "typical_"),
        information=stored.get("information", none),
        roots=stored.get("typical_roots", stored["typical_root"][None])[:, inside[:, None], inside],
    )
    strengths = np.c_[stored["df_step"], stored["cross_weight_step"]]
    information = places.by_slot(stored.get("information_sum", np.zeros(1)))
    numbers: dict[str, Any] = {name: stored[name].reshape(1).copy() for name in _NUMBERS}
    tuning = Tuning(
        **numbers,
        hyper_step=np.append(stored.get("hyper_step", none), strengths),
        information=information if adapt else information[:0].copy(),
        adapting=adapt,
    )
    past = {key.removeprefix("history_"): x for key, x in stored.items() if "history_" in key}
    length = len(past.get("sweeps", none))
    past["family"] = as_vector(places.tiles.parameters, past, length)
    blank: Stored = empty_draws(chain, length, 0)._asdict()
    history = Trace(**{name: past.get(name, x) for name, x in blank.items()})
    return State(int(stored["iteration"]), chain, tuning, anchor, history)


def _point(stored: Stored, places: Places, prefix: str = "") -> Stored:
    point = {name: stored.get(prefix + name, np.zeros(0)) for name in _POINT}
    point["family"] = as_vector(places.tiles.parameters, point)
    point |= _reordered(point, np.argsort(places.problem.order_shown))
    return {name: point[name] for name in Chain._fields[1:]}


def _shown(point: Mapping[str, np.ndarray], places: Places, prefix: str = "") -> Stored:
    own = named(point, places) | _reordered(point, places.problem.order_shown)
    return {prefix + name: own[name] for name in _POINT}


def _reordered(point: Mapping[str, np.ndarray], order: np.ndarray) -> Stored:
    """Return Sigma's root and alpha with the entries of alpha in another order."""
    return {"root": point["root"][order[:, None], order], "alpha": point["alpha"].take(order, 1)}
