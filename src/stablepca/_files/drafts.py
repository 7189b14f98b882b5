"""Files that take their names together and whole, or not at all."""

from __future__ import annotations

import atexit
import os
import secrets
import shutil
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from ..moments.intact import UnreadableError

_REPLACED = "replaced"


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Name an output in the error of writing it."""
    try:
        yield
    except UnreadableError:
        raise
    except OSError as error:
        cause = error.strerror or error
        raise OSError(f"Cannot write {path}: {cause}. Nothing was written or replaced.") from error


@contextmanager
def drafts(paths: Sequence[Path], made_from: Sequence[Path] = ()) -> Iterator[list[Path]]:
    """Yield a draft for each path, and put them all in place if the block ends without an error.

    No one may read an output who may not read what it replaces, or what it is `made_from`.
    """
    targets = [Path(os.path.realpath(path)) for path in paths]  # so that a link stays a link
    with ExitStack() as cleanup:
        found = []
        for path, target in zip(paths, targets, strict=True):
            # Beside the target, because a rename is atomic only within one file system. Not from
            # `tempfile`, whose folders on Windows give their files a private ACL that they keep.
            folder = target.with_name(f".stablepca-partial-{secrets.token_hex(6)}")
            cleanup.callback(_remove, folder, target)
            if path.suffix.lower() == ".zarr":  # whose threads write on after one has failed
                atexit.register(_remove, folder, target)
            with writing(path):
                folder.mkdir()
            _close_to(folder, 0o077)
            found.append(folder / f"new{path.suffix.lower()}")
        yield found
        with ExitStack() as undo:
            for path, draft, target in zip(paths, found, targets, strict=True):
                with writing(path):
                    _finish(draft, target, made_from)
                    if target.is_dir() or len(paths) > 1:  # or one rename does it all
                        undo.callback(_take_back, draft, target)
                        with suppress(FileNotFoundError):
                            target.rename(draft.with_name(_REPLACED))
                    draft.replace(target)
            undo.pop_all()


def _close_to(path: Path, bits: int) -> None:
    with suppress(OSError):  # some drives have no modes
        path.chmod(path.stat().st_mode & ~bits)


def _finish(draft: Path, target: Path, made_from: Sequence[Path]) -> None:
    if not draft.is_dir():
        with draft.open("r+b") as stream:
            os.fsync(stream)  # a network drive may report a full disk only now
    with suppress(OSError):  # there may be nothing to replace
        shutil.copymode(target, draft)
    for others in (0o070, 0o007):
        if any(not each.stat().st_mode & others & 0o444 for each in made_from):
            _close_to(draft, others)


def _take_back(draft: Path, target: Path) -> None:
    if not draft.exists():
        target.rename(draft)
    if (replaced := draft.with_name(_REPLACED)).exists():
        replaced.rename(target)


def _remove(folder: Path, target: Path) -> None:
    if target.exists() or not (folder / _REPLACED).exists():  # or it has the only copy
        shutil.rmtree(folder, ignore_errors=True)
