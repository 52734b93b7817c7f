"""What a release promises: its public names, flags, seeded episodes, scores, training and stored files.

`python tests/released.py FOLDER` records them from the rismec that it imports. Recordings are never made again: a new
release adds a folder.
"""

import argparse
import contextlib
import dataclasses
import inspect
import json
import shutil
import sys
import tempfile
from pathlib import Path

import gymnasium
import numpy as np

import agents
import baselines
import rismec_env
from rismec_cli.main import build_parser, main
from rismec_env import Scenario

SCENARIOS = {
    "default": {},
    "other": {
        "num_elements": 5,
        "device_positions": [(8, 1), (9, -2, 1.5), (11, 3)],
        "min_bits": [1e4, 2e4, 0],
        "rician_factor": 3,
        "csi_error": 0.02,
        "phase_bits": 2,
        "min_amplitude": 0.4,
        "num_frames": 3,
    },
    "antennas": {"num_elements": 4, "server_antennas": 2, "device_antennas": 2, "harvester": "linear", "num_frames": 3},
}
ALGORITHMS = ("ppo", "sac", "td3", "group")
SMALL = "--set num_elements=3 --set num_frames=3"
BRIEF = "--steps 128 --hp n_envs=8 --hp width=4 --hp rounds=1"
OFF_POLICY = "--hp learning_starts=64 --hp batch_size=16 --hp buffer_size=200"
# The flags of `rismec train` behind each stored run.
RUNS = {
    "relative": f"{SMALL} {BRIEF} --hp batch_size=32 --seed 3",
    "absolute": f"{SMALL} {BRIEF} --algo a2c --seed 4",
    "mlp": f"{SMALL} {BRIEF} --algo td3 --policy mlp {OFF_POLICY} --seed 5",
    "sac": f"{SMALL} {BRIEF} --algo sac {OFF_POLICY} --objective throughput",
    "battery": f"{SMALL} {BRIEF} --algo group --env RisMecBattery-v0 --hp group_size=4",
    "family": f"{BRIEF} --algo group --env RisMecAny-v0 --hp group_size=4",
}
QUEUES = f"--scenario queues {SMALL} --set deadline=2 --set burst_share=0.5 --set device_speed=1"
PLAIN = "--steps 128 --hp n_envs=4 --hp n_steps=16 --hp batch_size=32"
# Runs on queues, and runs of the parts in a user's module. Releases have them from de74075 on.
RUNS_OF_QUEUES_AND_OWN_PARTS = {
    "scheduler": f"{QUEUES} {PLAIN} --seed 6",
    "dhp": f"{QUEUES} --algo dhp --steps 128 --hp n_envs=4",
    "queue-mlp": f"{QUEUES} {PLAIN} --env RisMecQueue-v0 --policy mlp",
    "own-network": f"{SMALL} {PLAIN} --policy mine:Network --reward mine:fairness --hp hidden=4",
    "own-policy": f"{SMALL} {PLAIN} --policy mine:OwnPolicy --algo mine:Layered --env mine:Flip-v0",
    "recurrent": f"{SMALL} {PLAIN} --algo sb3_contrib:RecurrentPPO --policy mlp --env RisMecBattery-v0 "
    "--hp lstm_hidden_size=4",
}
ALL_RUNS = RUNS | RUNS_OF_QUEUES_AND_OWN_PARTS
IMPORTS = ["mine", "sb3_contrib"]
OTHER_FILES = (
    f"train {RUNS['absolute'].removesuffix(' --seed 4')} --seeds 0 1 --jobs 1 --out group",
    "evaluate group --baselines focus --draws 4 --certify --decisions npz --out results",
    "evaluate pretrained:general --suite default cheap-cpu --baselines focus --out suite",
    "sweep max_beacon_power 27dBm 30dBm --methods focus --draws 4 --out sweep",
    "standard-set --bounds --draws 2 --out bounds.npz",
    f"evaluate run-scheduler {QUEUES} --baselines serve-at-once --draws 2 --decisions npz --out queue-results",
    f"sweep arrival_bits 2e4 4e4 {QUEUES} --methods serve-at-once --draws 2 --out queue-sweep",
)


def parameters(function):
    described = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in described]


def public_names():
    """Every exported name and its members, with the parameters of those that can be called."""
    names = {}
    for package in (rismec_env, baselines, agents):
        for name in package.__all__:
            item, path = getattr(package, name), f"{package.__name__}.{name}"
            names[path] = None if inspect.isclass(item) and issubclass(item, Exception) else parameters(item)
            members = [m for m in vars(item) if not m.startswith("_")] if inspect.isclass(item) else []
            members += [field.name for field in dataclasses.fields(item)] if dataclasses.is_dataclass(item) else []
            for member in members:
                value = getattr(item, member, None)
                names[f"{path}.{member}"] = parameters(value) if inspect.isroutine(value) and callable(value) else None
    return names


def flags():
    (commands,) = (action for action in build_parser()._actions if isinstance(action, argparse._SubParsersAction))
    return {
        f"{command} {flag}": {
            "default": action.default,
            "nargs": action.nargs,
            "required": action.required,
            "choices": list(action.choices or []),
        }
        for command, parser in commands.choices.items()
        for action in parser._actions
        for flag in action.option_strings or [action.dest]
    }


def episode(env_id, scenario, batched):
    """Four seeded steps: every observation, and then every reward."""
    fields = SCENARIOS[scenario] | ({"phase_bits": 2} if "Discrete" in env_id else {})
    fields |= {"deadline": 3} if "Queue" in env_id or "Schedule" in env_id else {}
    options = {} if "Tasks" in env_id else {"scenario": Scenario(**fields)}
    env = gymnasium.make_vec(env_id, 2, **options) if batched else gymnasium.make(env_id, **options)
    rng, observations, rewards = np.random.default_rng(0), [env.reset(seed=7)[0]], []
    for _ in range(4):
        shape = env.action_space.shape
        action = rng.integers(4, size=shape) if "Discrete" in env_id else rng.uniform(-0.6, 0.6, shape)
        observation, reward, ended, _, _ = env.step(action)
        observations.append(env.reset()[0] if not batched and ended else observation)
        rewards.append(reward)
    return np.array(observations), np.array(rewards)


def scores():
    policies = {name: agents.load_agent(f"pretrained:{name}").as_policy() for name in ("ppo", "sac", "best", "general")}
    report = baselines.score_policy(policies, baselines=["focus", "random-phases", "no-ris"], cache=False)
    return {name: {key: row[key] for key in ("value", "score", "outage_rate")} for name, row in report.methods.items()}


def queue_scores():
    """On the first standard episodes, where the plans with hindsight and the schedulers' settings are shipped."""
    policies = {name: agents.load_agent(f"pretrained:{name}").as_policy() for name in ("scheduler", "scheduler-ppo")}
    schedulers = ["serve-at-once", "lyapunov", "price-table"]
    report = baselines.score_policy(policies, "queues", baselines=schedulers, draws=2, cache=False)
    return {name: {key: row[key] for key in ("value", "score")} for name, row in report.methods.items()}


def model_observations():
    return gymnasium.make_vec("RisMec-v0", 3, scenario=Scenario(**SCENARIOS["other"])).reset(seed=0)[0]


def actions_of(agent):
    return agent(gymnasium.make_vec(agent.env_id.removeprefix("mine:"), 3, scenario=agent.scenario).reset(seed=0)[0])


def command(text):
    assert main(text.split()) == 0


def record_files():
    """Write a file of each format into the current folder. Returns the runs' actions, trained and untrained."""
    arrays = {}
    shutil.copy(Path(__file__).with_name("own_parts.py"), "mine.py")
    for name, flags in ALL_RUNS.items():
        command(f"train {flags} --out run-{name}")
        command(f"train {flags} --steps 0 --out untrained")
        arrays[f"{name} trained"] = actions_of(agents.load_agent(f"run-{name}", imports=IMPORTS))
        arrays[f"{name} untrained"] = actions_of(agents.load_agent("untrained", imports=IMPORTS))
        shutil.rmtree("untrained")
    for text in OTHER_FILES:
        command(text)
    for path in [*Path().rglob("*.png"), *Path().rglob(".lock"), *Path().glob("group/*/model.zip"), Path("imported")]:
        path.unlink()
    shutil.rmtree("__pycache__", ignore_errors=True)
    return arrays


def record(folder):
    folder.mkdir(parents=True)
    ids = {name: spec.kwargs for name, spec in gymnasium.registry.items() if name.startswith("RisMec")}
    promises = {"names": public_names(), "flags": flags(), "ids": ids, "scores": scores(), "queues": queue_scores()}
    lines = (
        f'"{kind}": {{\n' + ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in entries.items()) + "\n}"
        for kind, entries in promises.items()
    )
    (folder / "promises.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    arrays = {}
    for key in ((name, scenario, batched) for name in ids for scenario in SCENARIOS for batched in (False, True)):
        arrays[f"{key} observations"], arrays[f"{key} rewards"] = episode(*key)
    for algo in ALGORITHMS:
        with tempfile.TemporaryDirectory() as run:
            small = {"n_envs": 4, "width": 4, "rounds": 1}
            agents.train(algo, Scenario(**SCENARIOS["other"]), out=run, steps=0, hyperparameters=small)
            arrays[f"{algo} actions"] = agents.load_agent(run)(model_observations())
            shutil.copy(Path(run) / "model.zip", folder / f"{algo}.zip")
    (folder / "files").mkdir()
    with contextlib.chdir(folder / "files"):
        arrays |= record_files()
    np.savez_compressed(folder / "episodes.npz", **arrays)


if __name__ == "__main__":
    record(Path(sys.argv[1]))
