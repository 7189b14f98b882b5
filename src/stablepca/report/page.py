"""Turning a page into one HTML file, which appears whole or not at all."""

from __future__ import annotations

import base64
import os
import re
import secrets
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from .content import Page

SUFFIXES = (".html", ".htm")
# Messages put code in backticks, and users' text in quotes, within which a backtick is only text.
_QUOTED_OR_CODE = re.compile(r"""(?<!\w)(['"])(?:\\.|(?!\1)[^\\])*\1|`([^`]+)`""")


def render(page: Page) -> str:
    """Fill the template."""
    from jinja2 import Environment, PackageLoader, StrictUndefined

    environment = Environment(
        loader=PackageLoader(__package__, "templates"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["base64"] = lambda data: base64.b64encode(data).decode()
    environment.filters["kind"] = lambda block: type(block).__name__
    environment.filters["pieces"] = _pieces
    return environment.get_template("page.html").render(page=page)


def _pieces(text: str) -> Iterator[tuple[str, str]]:
    """Cut a message into pairs of words and the code that follows them."""
    start = 0
    for match in _QUOTED_OR_CODE.finditer(text):
        if code := match[2]:
            yield text[start : match.start()], code
            start = match.end()
    yield text[start:], ""


@contextmanager
def page_writer(path: Path) -> Iterator[Callable[[Page], None]]:
    """Check, before the work, that `path` can be written, and yield the function that does it."""
    if path.suffix.lower() not in SUFFIXES or path.is_dir():
        raise ValueError(f"The report needs the name of a file that ends in .html, not {path}.")
    target = Path(os.path.realpath(path))  # so that a link stays a link
    target.parent.mkdir(parents=True, exist_ok=True)
    # Beside the target, because a rename is atomic only within one file system.
    draft = target.with_name(f".stablepca-partial-{secrets.token_hex(6)}")
    try:
        draft.touch(exist_ok=False)
    except OSError as error:
        raise OSError(f"Cannot write {path}: {error.strerror}. Choose another folder.") from error

    def write(page: Page) -> None:
        with draft.open("wb") as stream:
            with suppress(OSError):  # what was private stays private, if there is such a file
                shutil.copymode(target, draft)
            stream.write(render(page).encode("utf-8", "backslashreplace"))
            stream.flush()
            os.fsync(stream)
        draft.replace(target)

    try:
        yield write
    finally:
        draft.unlink(missing_ok=True)
