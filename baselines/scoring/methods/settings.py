"""The settings of a baseline that a user fixes, and so takes out of its tuning."""

import inspect
from collections.abc import Mapping

from baselines.scoring.methods.baseline import Baseline, Settings
from rismec_env import InputError
from rismec_env.errors import require_choice
from rismec_env.fields import clean, unique
from rismec_env.user_code import name_of

SettingsLike = Mapping[str, object]  # {"lyapunov.penalty_weight": 1e14}, or {"lyapunov": {"penalty_weight": 1e14}}
_LEADING_ARGUMENTS = ("scenario", "frame", "goal")
AS_BASELINE = "write it as a function of (scenario, frame, goal) and its settings, as docs/queues.md shows"
_DIVISORS = ("penalty_weight",)  # our other settings may be 0


def split_setting(text: str) -> tuple[str, str]:
    """From "baseline.setting". A baseline's own name may have dots."""
    baseline, _, setting = str(text).strip().rpartition(".")
    if not (baseline and setting):
        raise InputError(f"a setting is named BASELINE.SETTING, as in lyapunov.penalty_weight, and not {text!r}")
    return baseline, setting


def by_baseline(settings: SettingsLike | None) -> dict[str, Settings]:
    pairs: list[tuple[str, object]] = []
    for key, value in (settings or {}).items():
        if isinstance(value, Mapping):
            pairs += [(f"{key}.{name}", own) for name, own in value.items()]
        else:
            pairs.append((key, value))
    grouped: dict[str, Settings] = {}
    for key, value in unique(pairs).items():
        baseline, setting = split_setting(key)
        grouped.setdefault(baseline, {})[setting] = value
    return grouped


def _parameters(baseline: Baseline) -> list[inspect.Parameter]:
    """The arguments of `solve` that are settings. Our own baselines have settings only if they tune them."""
    if baseline.has_our_solver and baseline.prepare is None:
        return []
    return list(inspect.signature(baseline.solve).parameters.values())[len(_LEADING_ARGUMENTS) :]


def checked_settings(name: str, baseline: Baseline, fixed: Settings) -> Settings:
    """Refuse a setting that the baseline does not have, and one that it needs and nothing gives."""
    if not fixed and (baseline.prepare is not None or baseline.has_our_solver):
        return {}
    if fixed and "channels" in inspect.signature(baseline.solve).parameters:
        raise InputError(f"{name} takes channels, as a policy does, and only baselines have settings: {AS_BASELINE}")
    parameters = _parameters(baseline)
    named = [one for one in parameters if one.kind not in (one.VAR_POSITIONAL, one.VAR_KEYWORD)]
    if fixed and not parameters:
        raise InputError(f"{name} has no settings, so {name}.{next(iter(fixed))} cannot be set")
    takes_any_keyword = any(one.kind is one.VAR_KEYWORD for one in parameters)
    if not takes_any_keyword:
        for setting in fixed:
            require_choice(f"setting of {name}", setting, [one.name for one in named])
    missing = [one.name for one in named if one.default is one.empty and one.name not in fixed]
    if missing and baseline.prepare is None:
        raise InputError(
            f"the baseline {name_of(baseline.solve)} must be a function of ({', '.join(_LEADING_ARGUMENTS)}), but also "
            f"needs {missing[0]}: give that a default, or a value with --setting {name}.{missing[0]}=VALUE"
        )
    if not baseline.has_our_solver:
        return fixed
    return {setting: _our_number(f"{name}.{setting}", value, setting in _DIVISORS) for setting, value in fixed.items()}


def _our_number(name: str, value: object, positive: bool) -> float:
    if isinstance(value, tuple | list):
        raise InputError(f"{name} takes one value: for several, use rismec sweep {name} VALUE VALUE ...")
    rule = {"kind": "number", "unit": "", "low": 1e-30 if positive else 0, "high": 1e30}
    return float(clean(name, value, rule))


def leaves_none_to_tune(baseline: Baseline, fixed: Settings) -> bool:
    return bool(fixed) and all(one.name in fixed for one in _parameters(baseline))
