"""The samples that a path stands for: the rows of a sheet, or one run of Cell Ranger."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

from .._checks import listing
from .sheet import PATH, SAMPLE, SUFFIXES, Sheet
from .tenx import PER_SAMPLE, find_matrices, identity


@dataclass(frozen=True)
class Sample:
    """A matrix of counts, and how to name it in a message."""

    name: str
    file: Path
    is_10x: bool
    where: str


def list_samples(path: Path) -> tuple[list[Sample], Sheet] | None:
    """Return the samples with their sheet, or `None` if `path` is no sheet or run."""
    if path.suffix.lower() in SUFFIXES and not path.is_dir():
        return _of_sheet(path, sheet := Sheet.read(path)), sheet
    if not (matrices := find_matrices(path)):
        return None
    below = [each.relative_to(path).parts for each in matrices]
    names = [x[x.index(PER_SAMPLE) + 1] if PER_SAMPLE in x else path.as_posix() for x in below]
    if len(set(names)) < len(names):
        raise ValueError(_several(path, matrices))
    named = zip(names, matrices, strict=True)
    samples = [Sample(name, file, True, f"Sample {name!r}") for name, file in named]
    return samples, Sheet({line: {SAMPLE: name} for line, name in enumerate(names)})


def _several(path: Path, matrices: list[Path]) -> str:
    names = listing((each.relative_to(path).as_posix() for each in matrices), 3)
    return f"{path} holds several matrices: {names}. Give each a row of its own in a sample sheet."


def _of_sheet(path: Path, sheet: Sheet) -> list[Sample]:
    samples: list[Sample] = []
    lines: dict[str | Path, int] = {}
    for line, row in sheet.rows.items():
        samples.append(sample := _of_row(path, line, row[SAMPLE], row[PATH]))
        if (other := lines.setdefault(sample.name, line)) != line:
            raise ValueError(
                f"{sample.where}, is repeated: line {other} has that name too. Give each row its "
                "own, and name what they share, such as the donor, in a further column."
            )
        if (other := lines.setdefault(identity(sample.file), line)) != line:
            raise ValueError(
                f"{sample.where}, names the same matrix as {sheet.rows[other][SAMPLE]!r} in line "
                f"{other}. Correct one."
            )
    return samples


def _of_row(sheet: Path, line: int, name: str, text: str) -> Sample:
    if not name:
        raise ValueError(f"Line {line} of {sheet} has no name in the column 'sample'. Give it one.")
    where = f"Sample {name!r}, in line {line} of {sheet}"
    if not text:
        raise ValueError(f"{where}, has no path. Name its 10x folder, .h5 or h5ad.")
    path = sheet.parent / Path(text).expanduser()
    if not path.exists():  # the sheet may have been written on Windows
        path = sheet.parent / text.replace("\\", "/")
    if not path.exists():
        raise FileNotFoundError(
            f"{where}: there is no {text!r}. A path is taken from the sheet's own folder, "
            f"{sheet.parent.resolve()}."
        )
    if len(matrices := find_matrices(path)) > 1:
        raise ValueError(f"{where}: {_several(path, matrices)}")
    return Sample(name, matrices[0] if matrices else path, bool(matrices), where)
