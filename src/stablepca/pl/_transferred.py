"""The `obs` columns that `tl.transfer_labels` adds, and what a reader calls them."""

from __future__ import annotations

from dataclasses import dataclass

from anndata import AnnData

_TITLES = {
    "predicted": "Predicted {}",
    "accepted": "Accepted {}",
    "majority": "Commonest {} in each cluster",
    "probability": "Probability that the {} is right",
    "confidence": "Confidence in the {}",
    "reason": "Whether the {} was accepted",
}


@dataclass(frozen=True)
class Transferred:
    """The column `f"{label_key}_{part}"` of a query."""

    label_key: str
    part: str

    @classmethod
    def of(cls, adata: AnnData, name: str) -> Transferred | None:
        """Recognise such a column by the prediction that stands beside it."""
        label_key, _, part = name.rpartition("_")
        is_one = part in _TITLES and label_key in transferred_keys(adata)
        return cls(label_key, part) if is_one else None

    @property
    def title(self) -> str:
        """The column's meaning in words."""
        return _TITLES[self.part].format(self.label_key.replace("_", " "))

    @property
    def is_score(self) -> bool:
        """Whether the values run from 0 to 1."""
        return self.part in {"probability", "confidence"}

    @property
    def is_label(self) -> bool:
        """Whether the values are the reference's labels."""
        return self.part in {"predicted", "accepted", "majority"}


def transferred_keys(adata: AnnData) -> list[str]:
    """List the reference's columns that were transferred to these cells."""
    columns = [str(name) for name in adata.obs.columns]
    keys = [name.removesuffix("_predicted") for name in columns if name.endswith("_predicted")]
    return [key for key in keys if f"{key}_confidence" in columns]


def final_labels(adata: AnnData, label_key: str) -> str:
    """Name the column that can say "Unknown", or the predictions of a query that lacks it."""
    accepted = f"{label_key}_accepted"
    return accepted if accepted in list(adata.obs.columns) else f"{label_key}_predicted"
