"""What happens around each update: schedules, validation, the progress bar and saving."""

import math
import time
from typing import Any

from stable_baselines3.common.callbacks import BaseCallback
from tqdm import tqdm

from agents import runs
from agents.checkpoints import save_checkpoint
from agents.group import GroupGradient
from agents.policies import EquivariantPolicy
from baselines.scoring.validation import Validation
from rismec_env.files.atomic import replacing
from rismec_env.files.text import write_csv

CURVE_POINTS = 40
SAVE_SECONDS = 20.0
CURVE_COLUMNS = ("steps", "seconds", "score", "value", "outage_rate")


class Monitor(BaseCallback):
    """Saves between updates only, so that a checkpoint's step count matches its weights."""

    def __init__(
        self, run: runs.Run, validation: Validation, progress: dict[str, Any], bar: "tqdm[Any]", saved_model: Any
    ) -> None:
        super().__init__()
        self.run, self.validation, self.progress, self.bar = run, validation, progress, bar
        self._saved_model = saved_model
        self.stop_requested = False
        self._started = time.monotonic() - progress["seconds"]
        self._saved = time.monotonic()

    def set_noise(self) -> None:
        hyperparameters = self.run.settings.hyperparameters
        first, last = hyperparameters["initial_noise"], hyperparameters["final_noise"]
        noise = first * (last / first) ** (self.model.num_timesteps / self.run.settings.steps)
        if isinstance(self.model.policy, EquivariantPolicy):
            self.model.policy.set_noise(noise)
        elif isinstance(self.model, GroupGradient):
            self.model.policy.log_std.data.fill_(math.log(noise))
        elif self.model.action_noise is not None:
            self.model.action_noise.deviation = noise  # type: ignore[attr-defined]

    def _on_rollout_start(self) -> None:
        steps, total, curve = self.model.num_timesteps, self.run.settings.steps, self.progress["curve"]
        self.progress["steps"] = steps
        self.set_noise()
        self.bar.update(min(steps, total) - self.bar.n)
        due = not curve or steps - curve[-1]["steps"] >= total / CURVE_POINTS
        if due:
            self._validate()
        if steps == 0 or time.monotonic() - self._saved > SAVE_SECONDS / (4 if due else 1):
            self.save()

    def _on_step(self) -> bool:
        return not self.stop_requested

    def finish(self) -> None:
        if not self.stop_requested:
            self.progress["steps"] = self.model.num_timesteps
        self.model.num_timesteps = self.progress["steps"]
        self.bar.update(min(self.model.num_timesteps, self.run.settings.steps) - self.bar.n)
        if not self.progress["curve"] or self.progress["curve"][-1]["steps"] < self.progress["steps"]:
            self._validate()
        self.save()

    def _published(self) -> Any:
        """The model in the terms of the run's id, which are not always those that it learns in."""
        if self._saved_model is not self.model:
            self._saved_model.policy.load_state_dict(self.model.policy.state_dict())
            self._saved_model.num_timesteps = self.model.num_timesteps
        return self._saved_model

    def _validate(self) -> None:
        measured = self.validation.measure(self._published().policy)
        seconds = round(time.monotonic() - self._started, 1)
        self.progress["curve"].append({"steps": self.progress["steps"], "seconds": seconds} | measured)
        if measured["score"] is not None:
            self.bar.set_postfix_str(f"validation score {measured['score']:.1%}", refresh=False)
        if hasattr(self.model, "_logger"):
            for name, value in measured.items():
                self.logger.record(f"validation/{name}", value)
            self.logger.dump(self.progress["steps"])

    def save(self) -> None:
        """The checkpoint comes first, because resuming rebuilds the other files from it."""
        folder, progress = self.run.folder, self.progress
        progress["seconds"] = round(time.monotonic() - self._started, 1)
        save_checkpoint(folder / runs.CHECKPOINT, self.model, progress)
        budget = {"steps": progress["steps"], "seconds": progress["seconds"]}
        runs.write_tensors(folder / runs.WEIGHTS, runs.acting_weights(self.model.policy), budget)
        write_csv(
            folder / runs.CURVE,
            CURVE_COLUMNS,
            ([row[name] for name in CURVE_COLUMNS] for row in progress["curve"]),
        )
        with replacing(folder / runs.MODEL) as draft:
            self._published().save(draft, exclude=["_last_obs", "_last_original_obs", "action_noise"])
        self._saved = time.monotonic()
