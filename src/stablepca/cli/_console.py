"""What the user reads: the result on stdout, and everything else on stderr."""

from __future__ import annotations

import json
import math
import os
import sys
import textwrap
import warnings
from argparse import Namespace
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, redirect_stdout
from typing import TYPE_CHECKING, Any, TextIO

import pandas as pd

from .._diagnosis import fit_batches
from .._messages import print_line, printable
from .._store.fits import StoredFit
from .._store.formats import CERTIFICATE
from ..scoring.scores import SCORES

if TYPE_CHECKING:
    from ..report.verdicts import Verdict
    from ._outputs import Output

_WIDTH = 100  # of a verdict's lines, which then fit most terminals
# The library's messages name Python calls and arguments. These are their words in the shell.
# An argument whose flag is just its name with hyphens needs no entry.
_SHELL_WORDS = {
    "stablepca.pp.recipe": "--recipe",
    "sc.pp.normalize_total": "--recipe",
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
    "from_counts=True": "--recipe",
    "from_counts=False": "--no-recipe",
    "rng": "--seed",
}
# A longer table would push the verdict off the screen.
_MOST_BATCHES = 12
WEIGHTS = (
    "The weight goes to the batches that are hardest to explain. One with weight 0.000 is not\n"
    "left out: it is explained at least as well as those."
)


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

    def saved(self, outputs: Mapping[str, Output]) -> None:
        """Name the files that were written."""
        for each in outputs.values():
            self.result(f"Saved {each.path}.")

    def summary(self, outputs: Mapping[str, Output], **fields: Any) -> None:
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
        print_line(text, stream)
    except BrokenPipeError:  # a reader such as `head` has had enough, which is no failure
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def records(table: pd.DataFrame) -> list[dict[Any, Any]]:
    """List the rows for `--json`, in which a missing score is null."""
    return table.astype(object).where(table.notna(), None).to_dict("records")


def table_text(table: pd.DataFrame, formats: Mapping[str, str]) -> str:
    """Lay out the first column, which names the rows, and those in `formats`."""
    shown = pd.DataFrame(
        {name: table[name].map(f"{{:{spec}}}".format) for name, spec in formats.items()}
    )
    shown.index = pd.Index(table.iloc[:, 0].map(printable), name=None)
    shown.columns = pd.Index(
        [" " + name.removeprefix("n_").replace("_", " ") for name in formats], name=table.columns[0]
    )
    with pd.option_context("display.max_colwidth", None):
        return shown.rename_axis(index=None).to_string()


def batch_table(fit: StoredFit) -> pd.DataFrame:
    """Give each batch a row, with the columns that `--json` tells."""
    table = fit_batches(fit).assign(explained_variance=fit.batch_variance.sum(axis=1))
    told = ["n_cells", "weight", "explained_variance", "counterpart_share"]
    return table.filter(told).reset_index(names="batch")


def fit_summary(fit: StoredFit) -> dict[str, Any]:
    """Pick what `--json` tells of a fit."""
    options = ("n_comps", "objective", "solver", "shrinkage")
    return {
        "n_cells": fit.n_cells.sum(),
        "n_genes": len(fit.genes),
        **{name: getattr(fit.params, name) for name in options},
        "integrate": fit.params.integrate or 0.0,
        **{name: getattr(fit, name) for name in CERTIFICATE},
        "batches": records(batch_table(fit)),
    }


def batches_text(fit: StoredFit) -> str:
    """Say what a fit did for each batch. An integrated fit's weights are left to `--json`."""
    batches, formats = batch_table(fit), {"n_cells": ","}
    if fit.integration is None:
        formats |= {"weight": ".3f", "explained_variance": "#.5g"}
        notes = [_worst_batch(batches, fit), WEIGHTS, certificate(fit)]
    else:
        batches["with_a_counterpart"] = batches["counterpart_share"].astype(float)
        formats["with_a_counterpart"] = ".0%"
        notes = ["A cell has a counterpart if other batches hold cells like it."]
    if len(batches) > _MOST_BATCHES:
        cut = f"These are the lowest {_MOST_BATCHES} of {len(batches):,} batches. --json has all."
        notes.insert(0, cut)
        batches = batches.nsmallest(_MOST_BATCHES, list(formats)[-1])
    return "\n".join([table_text(batches, formats), "", *notes])


def _worst_batch(batches: pd.DataFrame, fit: StoredFit) -> str:
    worst = batches.loc[batches["explained_variance"].where(batches["n_cells"] > 1).idxmin()]
    variance, params = worst["explained_variance"], fit.params
    text = f"The worst batch is '{printable(worst['batch'])}', with {variance:#.5g}."
    # With other options, the bound is on a blend of batches or on another quantity.
    is_free = params.objective == "stable" and not params.shrinkage
    if is_free and params.radius is None and math.isclose(variance, fit.value):
        text += f" No fit can give its worst batch more than {fit.upper_bound:#.5g}."
    return text


def certificate(fit: StoredFit) -> str:
    """Say how exactly the problem was solved."""
    text = (
        f"The gap to the best possible fit is at most {fit.gap:.1e} of the explained variance, and "
        f"0 is exact.\nThe paper's measure of that, tau, is {fit.tau:.1e}."
    )
    if share := fit.params.shrinkage:
        text += f"\nShrinkage is {share:g}: at 0 the worst batch decides the fit, and 1 is PCA."
    return text


def scores_text(table: pd.DataFrame) -> str:
    """Lay out the table of `tl.compare`, and say how to read it."""
    scores = list(table.columns[1:])
    lines = [f"{name.replace('_', ' ').capitalize()}: {SCORES[name].meaning}." for name in scores]
    lines.append("1 is best. An embedding helps if it mixes better than PCA and keeps the rest.")
    if "purity" not in scores:
        lines.append("With --label-key, the scores tell whether the cell types stay apart.")
    shown = table.astype(dict.fromkeys(scores, float))
    return "\n".join([table_text(shown, dict.fromkeys(scores, ".2f")), "", *lines])
