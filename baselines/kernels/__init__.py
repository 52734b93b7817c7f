"""Compiled inner loops of the solvers."""

from pathlib import Path

from rismec_env.jit import KERNEL_SOURCES, make_compiler

kernel = make_compiler(*KERNEL_SOURCES, *Path(__file__).parent.glob("*.py"))
