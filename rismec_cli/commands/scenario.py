"""Print the scenario in force as a commented file, with its link budget."""

from argparse import ArgumentParser, Namespace

import numpy as np
from tabulate import tabulate

from rismec_cli import options
from rismec_cli.terminal import print_file
from rismec_env.budget import link_budget
from rismec_env.files.keeping import require_file_output
from rismec_env.models import model_name
from rismec_env.scenario import commented


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("name", nargs="?", metavar="FILE", help="the same as --scenario")
    options.add_scenario(parser)
    parser.add_argument("--out", metavar="FILE", help="save to a .toml, .yaml or .json file, and print nothing")


def run(arguments: Namespace) -> None:
    arguments.scenario = arguments.name or arguments.scenario
    scenario = options.scenario_of(arguments)
    if arguments.out:
        require_file_output(arguments.out, options.inputs_of(arguments))
        scenario.save(arguments.out)
        return
    budget = {"device": np.arange(scenario.num_devices)} | link_budget(scenario.with_papers_model)
    table = tabulate(budget, "keys", floatfmt=".1f").splitlines()
    noise = 10 * np.log10(scenario.noise_power) + 30
    heading = f"Link budget at mean gains, with the RIS at random phases unless aligned. Noise: {noise:.1f} dBm."
    if not scenario.has_papers_model:
        table.append(f"These are by the paper's equations, and not by those of {model_name(scenario.model)}.")
    text = commented(scenario) + "\n" + "".join(f"# {line}\n" for line in (heading, *table))
    print_file(text)
