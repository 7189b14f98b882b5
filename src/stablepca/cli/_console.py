"""What the user reads: the result on stdout, and everything else on stderr."""

from __future__ import annotations

import json
import os
import sys
import textwrap
import warnings
from argparse import Namespace
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, redirect_stdout
from typing import TYPE_CHECKING, Any, TextIO

from .._messages import printable

if TYPE_CHECKING:
    from ..report.verdicts import Verdict

_WIDTH = 100  # of a verdict's lines, which then fit most terminals
# The library's messages name Python calls and arguments. These are their words in the shell.
# An argument whose flag is just its name with hyphens needs no entry.
_SHELL_WORDS = {
    "stablepca.pp.recipe": "--recipe",
    "stablepca.tl.stable_pca": "stablepca fit",
    "stablepca.tl.project": "stablepca project",
    "stablepca.tl.compare": "stablepca compare",
    "stablepca.tl.compare_conditions": "stablepca conditions",
    "covariate_keys": "--covariate-key",
    "stablepca.tl.audit": "stablepca report",
    "stablepca.tl.transfer_labels": "stablepca project --label-key",
    "stablepca.tl.umap": "stablepca fit --umap",
    "mask_var=None": "--all-genes",
    "from_counts": "--recipe",
    "from_counts=False": "--no-recipe",
    "rng": "--seed",
}


class Console:
    """The output of one command."""

    def __init__(self, args: Namespace) -> None:
        self._args, self._stdout = args, sys.stdout
        self._warnings: list[str] = []

    @contextmanager
    def capturing(self) -> Iterator[None]:
        """Keep what libraries print off stdout, and show warnings as plain lines."""
        with warnings.catch_warnings(), redirect_stdout(sys.stderr):
            for category in (DeprecationWarning, PendingDeprecationWarning, FutureWarning):
                warnings.simplefilter("ignore", category)  # for programmers
            warnings.showwarning = lambda message, *_, **__: self._warn(str(message))
            yield

    def step(self, message: str) -> None:
        """Say what is being done."""
        _write(printable(message), sys.stderr)

    def error(self, message: str) -> None:
        """Say why the command failed."""
        _write(f"stablepca: error: {self._line(message)}", sys.stderr)

    def result(self, text: str) -> None:
        """Show the result in words, which with `--json` must leave stdout to the summary."""
        _write(text, sys.stderr if self._args.json else self._stdout)

    def verdict(self, verdict: Verdict) -> None:
        """Show a verdict as a paragraph and a list, each sentence with the flags that it needs."""
        lines = [textwrap.fill(verdict.headline, _WIDTH)]
        for each in verdict.findings:
            mark = "  ! " if each.is_caution else "  - "
            wrapper = textwrap.TextWrapper(_WIDTH, mark, " " * len(mark), break_on_hyphens=False)
            lines.append(wrapper.fill(self._line(each.text)))
        self.result("\n".join(lines) + "\n")

    def saved(self, outputs: Mapping[str, Any]) -> None:
        """Name the files that were written."""
        for each in outputs.values():
            self.result(f"Saved {each.path}.")

    def summary(self, outputs: Mapping[str, Any], **fields: Any) -> None:
        """With `--json`, give the outputs' paths and the result as one object."""
        if self._args.json:
            paths = {"output": None} | {name: str(each.path) for name, each in outputs.items()}
            fields = {"command": self._args.command, **paths, **fields, "warnings": self._warnings}
            _write(json.dumps(fields, default=lambda value: value.tolist()), self._stdout)

    def _warn(self, message: str) -> None:
        if (line := self._line(message)) not in self._warnings:
            self._warnings.append(line)
            _write(f"stablepca: warning: {line}", sys.stderr)

    def _line(self, message: str) -> str:
        """Put a message on one line, and follow it with the flags for the options that it names."""
        words = dict.fromkeys(filter(None, map(self._shell_word, message.split("`")[1::2])))
        hint = f" (In the shell: `{'`, `'.join(words)}`.)" if words else ""
        return printable(" ".join(map(str.strip, message.strip().splitlines())) + hint)

    def _shell_word(self, code: str) -> str | None:
        if code in _SHELL_WORDS:
            return _SHELL_WORDS[code]
        name, _, value = code.partition("=")
        flag = ("--no-" if value == "False" else "--") + name.replace("_", "-")
        if flag not in self._args.flags or value == "None":
            return None
        return flag if value in {"", "True", "False"} else f"{flag} " + value.strip("'\"")


def _write(text: str, stream: TextIO) -> None:
    try:
        encoding = stream.encoding or "utf-8"  # which may not be able to spell a user's label
        print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)
    except BrokenPipeError:  # a reader such as `head` has had enough, which is no failure
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
