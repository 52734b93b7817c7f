"""Stable-Baselines3's models: calling one as its training did, and what it tells of that training."""

import copy
import inspect
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import gymnasium
import numpy as np
from gymnasium.spaces import Dict, Space

from baselines.envs.making import Env, EnvMaker, acting_layers, layers_of
from baselines.goals import Goal
from baselines.scoring.running.actors import Batch, accepts, parameters_of, reset_of, stacked, unstacked
from baselines.scoring.running.draws import NONE_SEEN
from baselines.scoring.running.players import left_as_found
from baselines.scoring.running.provenance import Training
from rismec_env import InputError, RisMecEnv, Scenario
from rismec_env.arrays import Array
from rismec_env.envs.observations import Observer
from rismec_env.envs.rewards import UserReward
from rismec_env.errors import warn
from rismec_env.family import Family
from rismec_env.user_code import name_of

Model = Any  # whatever has Stable-Baselines3's `predict`; this package does not import that library
# Stable-Baselines3's wrappers of a batch that we apply ourselves, or that change nothing.
_KNOWN_BATCH_WRAPPERS = {"VecNormalize", "VecMonitor", "VecCheckNan", "VecVideoRecorder"}
_HYPERPARAMETERS = ("gamma", "learning_rate", "n_steps", "batch_size", "gae_lambda")
_SIGN_SAMPLES = 40  # observations: an entry of either sign is positive in all of them once in 10¹² times
_ATTACH = "load it with env=VecNormalize.load(...), or score a function that normalises and then calls the model"


class Spaces(NamedTuple):
    observation_space: Space[Any]
    action_space: Space[Any]


def is_model(item: object) -> bool:
    """Whether it has a `predict` that can be called as Stable-Baselines3's is."""
    predict = getattr(item, "predict", None)
    return not inspect.isclass(item) and callable(predict) and accepts(predict, "observation", deterministic=True)


class Predictor:
    """Calls a model's `predict` as training did: through its `VecNormalize`, with masks and its recurrent state."""

    def __init__(self, model: Model, normaliser: Any) -> None:
        self.model = model
        self.normaliser = normaliser
        self.parameters = parameters_of(model.predict)
        self.takes_masks = "action_masks" in self.parameters
        self._reset_model = reset_of(model)
        self.state: object = None
        self.begins = True

    def reset(self) -> None:
        self.state = None
        self.begins = True
        self._reset_model()

    def predict(self, observations: object, episodes: int, masks: Array | None) -> Any:
        if self.normaliser is not None:
            observations = self.normaliser.normalize_obs(observations)
        options: dict[str, object] = {} if self.state is None else {"state": self.state}
        if self.state is not None or "episode_start" in self.parameters:
            options["episode_start"] = np.full(episodes, self.begins)
        if self.takes_masks and masks is not None:
            options["action_masks"] = masks
        answer = self.model.predict(observations, deterministic=True, **options)
        if not isinstance(answer, tuple | list) or len(answer) != 2:
            raise InputError(f"{name_of(self.model)}.predict must return (actions, state), as in Stable-Baselines3")
        actions, self.state = answer
        self.begins = False
        return actions


class ModelActor(Predictor):
    """A model that the user gives. It is refused unless it fits the env."""

    batched = True

    def __init__(self, model: Model, scenario: Scenario, spaces: Spaces, env_name: str, role: str) -> None:
        # Our own networks hold constants of the scenario that they were built for.
        rebuild = getattr(getattr(model, "policy", model), "rebuilt_for", None)
        super().__init__(model if rebuild is None else rebuild(scenario, *spaces), _normaliser_of(model))
        _require_normaliser_outermost(model, self.normaliser)
        _require_spaces(self.model, spaces, env_name)
        self.role = role

    def act(self, observations: Batch, masks: Array | None = None) -> Batch:
        count = len(observations)
        return unstacked(self.predict(stacked(observations), count, masks), count, self.role)


def _require_spaces(model: Model, spaces: Spaces, env_name: str) -> None:
    """Observations need only the same shapes. Actions need the same bounds or levels too."""

    def shapes(space: Space[Any]) -> object:
        return {key: shapes(part) for key, part in space.items()} if isinstance(space, Dict) else space.shape

    for name, ours in spaces._asdict().items():
        theirs = getattr(model, name, None)
        if theirs is not None and (theirs != ours if name == "action_space" else shapes(theirs) != shapes(ours)):
            raise InputError(
                f"the model's {name} is {theirs}, but that of {env_name} is {ours}: give the scenario that it was "
                "trained on, and as env= its id or the env with its wrappers"
            )


def _normaliser_of(model: Model) -> Any:
    """Its `VecNormalize`, or None."""
    return getattr(model, "get_vec_normalize_env", lambda: None)()


def _require_normaliser_outermost(model: Model, normaliser: Any) -> None:
    """Scoring normalises what the env gives, which is too late if the observations were stacked after that."""
    if normaliser is not None and normaliser.norm_obs and normaliser.observation_space != model.observation_space:
        outer = type(model.get_env()).__name__
        raise InputError(
            f"the model's observations pass its VecNormalize and then {outer}, and scoring cannot keep that order. "
            "Score model.policy, with an env= that does both: TransformObservation(env, "
            "model.get_vec_normalize_env().normalize_obs, None) normalises, and for VecFrameStack put "
            'FlattenObservation(FrameStackObservation(..., n_stack, padding_type="zero")) around that'
        )


def check_normalisation(model: Model, scored_on: Observer | Env) -> None:
    """A saved model keeps its last observations, and not the statistics that they were normalised by.

    `scored_on` gives the observations that it is to be scored on: our own observer, or an env with wrappers.

    | its last observations                    | it had a `VecNormalize` | that is not known |
    | ---------------------------------------- | ----------------------- | ----------------- |
    | cannot come from our observer            | refuse                  | refuse            |
    | have other signs than the wrappers' have | refuse                  | warn              |
    | tell nothing (`centred` is None)         | warn                    | accept            |
    | fit                                      | accept                  | accept            |
    """
    if _normaliser_of(model) is not None:
        return
    last = getattr(model, "_last_obs", None)
    # An off-policy algorithm fills this in with or without a VecNormalize.
    had_normaliser = getattr(model, "_last_original_obs", None) is not None and not hasattr(model, "replay_buffer")
    if last is None:
        centred = None
    elif isinstance(scored_on, Observer):
        centred = not scored_on.could_give(last)
    else:
        centred = _has_other_signs(last, scored_on) if had_normaliser or model.get_env() is None else False
    if centred and (had_normaliser or isinstance(scored_on, Observer)):
        raise InputError(
            f"the model was trained on normalised observations, and has no VecNormalize attached: {_ATTACH}"
        )
    if centred or (centred is None and had_normaliser):
        warn(f"the model seems to have been trained on normalised observations. If so, its score is wrong: {_ATTACH}")


def _has_other_signs(last: Array | Mapping[str, Array], env: Env) -> bool | None:
    """Whether an entry that keeps its sign in `env`, as a magnitude does, has the other in `last`. None if all vary."""

    def table(batch: Array | Mapping[str, Array]) -> Array:
        arrays = [batch[key] for key in sorted(batch)] if isinstance(batch, Mapping) else [batch]
        return np.hstack([np.reshape(array, (len(array), -1)) for array in arrays]).astype(float)

    with left_as_found(env):
        samples = table(stacked([copy.deepcopy(env.reset(seed=seed)[0]) for seed in range(_SIGN_SAMPLES)]))
    signs = np.sign(samples)
    # An entry that is the same at every reset, such as the time left, may change its sign later on.
    telling = np.all(signs == signs[0], axis=0) & (np.ptp(samples, axis=0) > 0)
    return bool(np.any(table(last)[:, telling] * signs[0, telling] < 0)) if telling.any() else None


class HeldEnv(NamedTuple):
    """The env that a model still holds from its training."""

    env: Env  # one of the batch, with its wrappers where we can get at them
    out_of_reach: list[str]  # wrappers that may change observations or actions, and that `env` lacks


def held_env(model: Model) -> HeldEnv | None:
    """None if the model holds none that is built on ours."""
    batch = model.get_env() if hasattr(model, "get_env") else None
    if batch is None:
        return None
    *_, inner = _batch_layers(batch)
    lacking = unknown_batch_wrappers(batch)
    if hasattr(inner, "envs"):
        env = inner.envs[0]
    elif hasattr(inner, "single"):  # our natively batched env
        env = copy.copy(inner.single)
        env.spec = inner.env.unwrapped.spec
        lacking += acting_layers(inner.env)
    else:
        env, remote_wrappers = _rebuilt_from_spec(inner)
        lacking += remote_wrappers
    return HeldEnv(env, lacking) if env is not None and isinstance(env.unwrapped, RisMecEnv) else None


def unknown_batch_wrappers(batch: Any) -> list[str]:
    """The names of those that may change observations or actions, and that are not applied outside training."""
    *wrappers, _ = _batch_layers(batch)
    return [type(layer).__name__ for layer in wrappers if type(layer).__name__ not in _KNOWN_BATCH_WRAPPERS]


def _batch_layers(batch: Any) -> Iterator[Any]:
    yield batch
    if "venv" in vars(batch):
        yield from _batch_layers(batch.venv)


def _rebuilt_from_spec(batch: Any) -> tuple[Env | None, list[str]]:
    """A copy of an env that lives in another process, and the names of the wrappers that could not be copied."""
    spec = None
    with suppress(OSError, EOFError, AttributeError):  # the processes have ended
        spec = batch.get_attr("spec", 0)[0]
    if spec is None:
        return None, []
    lacking = [wrapper.name for wrapper in spec.additional_wrappers if wrapper.kwargs is None]
    spec.additional_wrappers = tuple(wrapper for wrapper in spec.additional_wrappers if wrapper.kwargs is not None)
    env = gymnasium.make(spec)
    for layer in layers_of(env):
        if hasattr(layer, "obs_rms"):  # the running statistics that the model was trained under
            layer.obs_rms = batch.get_attr("obs_rms", 0)[0]
    return env, [name for name in lacking if name != "Monitor"]


def training_of_model(model: Model, held: HeldEnv) -> Training:
    """As far as a Stable-Baselines3 model and the env that it holds tell."""
    maker = EnvMaker(held.env)
    family = maker.core.rules.family
    source = maker.core.rules.source
    reward = maker.core.rules.reward
    own_channels = source.pool is not None or source.model is not None
    network = type(model.policy).__name__
    if type(model.policy) is model.policy_aliases.get("MlpPolicy"):
        network = f"mlp {getattr(model.policy, 'net_arch', '')}".strip()
    settings = {name: getattr(model, name, None) for name in _HYPERPARAMETERS}
    return Training(
        maker.name,
        maker.core.rules.scenario,
        Goal(maker.objective),
        NONE_SEEN,
        channels="channels of its own (channels=)" if own_channels else None,
        family=None if family is None else dict(family.ranges),
        family_class=Family if family is None else type(family),
        algorithm=type(model).__name__.lower(),
        network=network,
        training_env=maker.name,
        steps=int(model.num_timesteps),
        budget=int(model.num_timesteps),
        reward=reward.name if isinstance(reward, UserReward) else None,
        trained_pool=source.pool,
        hyperparameters={name: value for name, value in settings.items() if isinstance(value, int | float)},
    )


def compare_envs(held: HeldEnv, scored: EnvMaker) -> None:
    """Speak up if a model is not scored on the env that it holds."""
    trained = EnvMaker(held.env)
    lacking = [name for name in (*trained.acting_layers, *held.out_of_reach) if name not in scored.acting_layers]
    if lacking:
        warn(
            f"the model was trained under {', '.join(lacking)}, but is scored on {scored.name}, which lacks that. "
            "If it changes observations or actions, the score is wrong: give as env= one env that does the same"
        )
    elif scored.acting_layers != trained.acting_layers and not held.out_of_reach:
        warn(f"the model was trained on {trained.name}, but is scored through {', '.join(scored.acting_layers)}")
    elif _interface(trained) != _interface(scored):
        warn(f"the model was trained on {trained.name}, but is scored on {scored.name}: leave out env= to use its own")


def _interface(maker: EnvMaker) -> tuple[object, ...]:
    """What decides the meaning of observations and actions."""
    rules = maker.core.rules
    return type(rules.observer), type(rules.coder), rules.coder.phases.kind, rules.coder.allocation, maker.kind
