"""Writing where a user may already have something: the old content is moved aside, and never destroyed."""

import filecmp
import itertools
import os
import re
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import SoftFileLock, Timeout

from rismec_env.errors import InputError, note
from rismec_env.files.atomic import replacing, require_writable

PathLike = str | os.PathLike[str]
LONGEST_SAVE = 300  # seconds: the tables and plots of a million draws take less


@contextmanager
def keeping_old(path: PathLike) -> Iterator[Path]:
    """Like `replacing`, but other content at `path` lives on as NAME.previous-N.SUFFIX."""
    target = Path(os.path.realpath(path))
    with replacing(path) as draft:
        yield draft
        if target.is_file() and target.stat().st_size and not filecmp.cmp(draft, target, shallow=False):
            note(f"note: moved the earlier {path} to {_copy_aside(target)}")


def _copy_aside(path: Path) -> Path:
    """The file stays in place until its successor replaces it, so a crash leaves no gap."""
    for number in itertools.count(1):
        kept = path.with_name(f"{path.stem}.previous-{number}{path.suffix}")
        try:
            os.link(path, kept)
        except FileExistsError:
            continue
        except OSError:  # a file system with no hard links
            if kept.exists():
                continue
            shutil.copy2(path, kept)
        break
    return kept


@contextmanager
def sole_writer(folder: Path) -> Iterator[None]:
    """Keep other commands from saving into `folder` meanwhile, so that two sets of results never interleave.

    The lock is a file that is there while it is held. That needs no `flock`, which some clusters lack.
    """
    require_writable(folder)
    lock = SoftFileLock(folder.resolve() / ".saving", timeout=LONGEST_SAVE, is_singleton=True)  # so that it nests
    try:
        lock.acquire()
    except Timeout:
        note(f"note: a command that was saving into {folder} seems to have been killed, so this one takes over")
        Path(lock.lock_file).unlink(missing_ok=True)
        lock.acquire()
    try:
        yield
    finally:
        lock.release()


def set_aside(folder: Path, names: Iterable[str]) -> None:
    """Move those of `names` that `folder` holds into a new subfolder, so that old and new results never mix."""
    present = [name for name in dict.fromkeys(names) if os.path.lexists(folder / name)]
    if not present:
        return
    kept = claim_folder(folder / f"previous-{number}" for number in itertools.count(1))
    for name in present:
        os.rename(folder / name, kept / name)
    note(f"note: moved the earlier content of {folder} to {kept}")


def is_set_aside(folder: Path) -> bool:
    return re.fullmatch(r"previous-\d+", folder.name) is not None


def claim_folder(candidates: Iterable[Path]) -> Path:
    """Create the first of `candidates` that is not there. Two processes never get the same one."""
    for folder in candidates:
        require_writable(folder.parent)
        try:
            folder.mkdir()
        except FileExistsError:
            continue
        break
    return folder


def new_folder(name: Path) -> Path:
    """Create `name`, or else NAME-2, NAME-3 and so on."""
    return claim_folder(itertools.chain([name], (Path(f"{name}-{number}") for number in itertools.count(2))))


def require_apart(outputs: Iterable[PathLike], inputs: Iterable[object]) -> None:
    """Refuse an output that is also an input, under any name. Inputs that are not paths are passed over."""
    sources = [source for source in inputs if isinstance(source, str | os.PathLike) and os.path.exists(source)]
    for output, source in itertools.product(outputs, sources):
        if os.path.exists(output) and os.path.samefile(output, source):
            raise InputError(f"{output} is both an input and an output: write to another place")


def require_file_output(path: PathLike, inputs: Iterable[object] = ()) -> None:
    """All that can be known of an output file before the work starts."""
    require_apart([path], inputs)
    if os.path.isdir(path):
        raise InputError(f"{path} is a folder, but the output is one file")
    require_writable(Path(path).parent)
