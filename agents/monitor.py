"""What happens around each update: schedules, validation, the progress bar and saving."""

import threading
import time
from contextlib import suppress
from typing import Any

from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback
from tqdm import tqdm

from agents import runs
from agents.checkpoints import Progress, save_checkpoint
from agents.schedules import set_noise
from agents.weights import Weights, acting_weights, copied, load_fitting, write_tensors
from baselines.scoring.validation import Validation
from rismec_env.files.atomic import replacing
from rismec_env.files.text import write_csv

CURVE_POINTS = 40
SAVE_SECONDS = 20.0
SAVE_SOONER = 4  # times, after a validation, so that the stored curve keeps up


class _Stopped(Exception):
    """Ends the training of an algorithm that does not heed its callback."""


class Monitor(BaseCallback):
    """Saves between updates only, so that a checkpoint's step count matches its weights."""

    def __init__(
        self, run: runs.Run, validation: Validation, progress: Progress, bar: "tqdm[Any]", saved_model: BaseAlgorithm
    ) -> None:
        super().__init__()
        self.run = run
        self.validation = validation
        self.progress = progress
        self.bar = bar
        self.stop = threading.Event()
        self._saved_model = saved_model
        self._started = time.monotonic() - progress.seconds
        self._last_save = time.monotonic()

    def train(self, steps: int) -> None:
        with suppress(_Stopped):
            self.model.learn(steps, self, log_interval=None, reset_num_timesteps=False)  # type: ignore[arg-type]
            if not self.stop.is_set():
                self.progress.steps = self.model.num_timesteps

    def set_noise(self) -> None:
        settings = self.run.settings
        first = settings.hyperparameters["initial_noise"]
        last = settings.hyperparameters["final_noise"]
        set_noise(self.model, first * (last / first) ** (self.model.num_timesteps / settings.steps))

    def _on_rollout_start(self) -> None:
        steps = self.progress.steps = self.model.num_timesteps
        if self.stop.is_set():
            raise _Stopped
        total = self.run.settings.steps
        curve = self.progress.curve
        self.set_noise()
        self.bar.update(min(steps, total) - self.bar.n)
        due = not curve or steps - curve[-1]["steps"] >= total / CURVE_POINTS
        if due:
            self._validate()
        if steps == 0 or time.monotonic() - self._last_save > SAVE_SECONDS / (SAVE_SOONER if due else 1):
            self.save()

    def _on_step(self) -> bool:
        return not self.stop.is_set()

    def finish(self) -> None:
        progress = self.progress
        self.model.num_timesteps = progress.steps
        self.bar.update(min(progress.steps, self.run.settings.steps) - self.bar.n)
        if self.stop.is_set():  # validation may take a while, and whoever asked for the stop may not wait
            save_checkpoint(self.run.folder / runs.CHECKPOINT, self.model, progress)
        if not progress.curve or progress.curve[-1]["steps"] < progress.steps:
            self._validate()
        self.save()

    def kept_point(self) -> dict[str, Any]:
        """The curve's point for the weights that the run keeps: the best by a user's reward, and else the last."""
        curve = self.progress.curve
        return max(curve, key=lambda point: point["reward"]) if self.validation.has_reward else curve[-1]

    def _to_save(self, weights: Weights) -> BaseAlgorithm:
        if self._saved_model is not self.model:
            load_fitting(self._saved_model.policy, weights)
            self._saved_model.num_timesteps = self.model.num_timesteps
        return self._saved_model

    def _validate(self) -> None:
        weights = self.model.policy.state_dict()
        training = self.model.policy.training
        measured = self.validation.measure(self._to_save(weights).policy)
        self.model.policy.set_training_mode(training)
        point = {"steps": self.progress.steps, "seconds": round(time.monotonic() - self._started, 1)} | measured
        self.progress.curve.append(point)
        if self.validation.has_reward and self.kept_point() is point:
            self.progress.best_weights = copied(weights)
        shown = [] if measured["score"] is None else [f"validation score {measured['score']:.1%}"]
        shown += [f"reward {measured['reward']:.4g}"] if self.validation.has_reward else []
        self.bar.set_postfix_str(", ".join(shown), refresh=False)
        for name, value in measured.items():
            self.logger.record(f"validation/{name}", value)
        self.logger.dump(self.progress.steps)

    def save(self) -> None:
        """The checkpoint comes first, because resuming rebuilds the other files from it."""
        folder = self.run.folder
        progress = self.progress
        progress.seconds = round(time.monotonic() - self._started, 1)
        save_checkpoint(folder / runs.CHECKPOINT, self.model, progress)
        model = self._to_save(progress.best_weights or self.model.policy.state_dict())
        state = {"steps": progress.steps, "seconds": progress.seconds}
        if progress.best_weights:
            state["kept_steps"] = self.kept_point()["steps"]
        write_tensors(folder / runs.WEIGHTS, acting_weights(model.policy), state)
        columns = list(progress.curve[0])
        write_csv(folder / runs.CURVE, columns, ([point[name] for name in columns] for point in progress.curve))
        with replacing(folder / runs.MODEL) as draft:
            model.save(draft, exclude=["_last_obs", "_last_original_obs", "action_noise"])
        self._last_save = time.monotonic()
