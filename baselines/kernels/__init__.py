"""Compiled inner loops of the solvers."""

from pathlib import Path

from rismec_env.jit import KERNEL_DIGEST, make_compiler, source_digest

kernel = make_compiler(KERNEL_DIGEST + source_digest(Path(__file__).parent, b"@kernel"))
