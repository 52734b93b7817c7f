"""Draw the plots of stored results again, or the learning curves of several runs or groups in one plot."""

import csv
from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from rismec_cli import options
from rismec_cli.commands.paper import FIGURES
from rismec_cli.run_names import trained_runs
from rismec_env import InputError
from rismec_env.files.keeping import sole_writer

if TYPE_CHECKING:
    from rismec_cli.plots.style import Look


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "folders", nargs="+", type=Path, metavar="DIR", help="the output of evaluate, sweep, paper or train"
    )
    options.add_look(parser, "--format")
    parser.add_argument("--out", type=Path, metavar="DIR", help="default: the one DIR, or a new folder in results/")


def _plots(sources: list[Path]) -> list[Callable[[Path, "Look"], None]]:
    """Functions of the output folder and the look."""
    from rismec_cli.plots import paper, results, sweep

    first = sources[0]
    curves = trained_runs(sources)
    if len(sources) > 1 and len(curves) < len(sources):
        raise InputError("several folders share a plot only if each is a run, or a group of seeds, and is named once")
    kinds = {"summary.json": results.plot_evaluation, "suite.json": results.plot_suite, "sweep.csv": sweep.plot_sweep}
    kinds |= {f"{name}.csv": partial(paper.plot_figure, name) for name in FIGURES}
    plots: list[Callable[[Path, Look], None]] = [
        partial(plot, first) for name, plot in kinds.items() if len(sources) == 1 and (first / name).is_file()
    ]
    stem = "learning_curves" if len(sources) > 1 else "learning_curve"
    if curves:
        plots.append(partial(_plot_curves, curves, stem))
    return plots


def _plot_curves(curves: dict[str, list[Path]], stem: str, folder: Path, look: "Look") -> None:
    from rismec_cli.plots.learning import plot_learning

    plot_learning(curves, folder, stem, look)


def run(arguments: Namespace) -> None:
    sources = arguments.folders
    look = options.look_of(arguments, sources)
    for source in sources:
        if not source.is_dir():
            raise InputError(f"{source} is not a folder")
    if not (plots := _plots(sources)):
        raise InputError(f"{sources[0]} holds no results of evaluate, sweep, paper or train")
    folder = sources[0] if len(sources) == 1 and not arguments.out else options.output_folder(arguments, ())
    for plot in plots:
        try:
            with sole_writer(folder):
                plot(folder, look)
        except InputError:
            raise
        except (LookupError, ValueError, TypeError, StopIteration, FileNotFoundError, csv.Error) as error:
            names = ", ".join(map(str, sources))
            raise InputError(f"the results in {names} are damaged ({type(error).__name__}: {error})") from None
    print(f"Saved the plots in {folder}")
