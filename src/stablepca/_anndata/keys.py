"""Where results live in an AnnData."""

from __future__ import annotations

from dataclasses import dataclass

EVALUATION = "stablepca_eval"


@dataclass(frozen=True)
class Keys:
    """The keys of one fit."""

    obsm: str = "X_stablepca"
    varm: str = "stablepca"
    uns: str = "stablepca"

    @classmethod
    def of(cls, key: str | None) -> Keys:
        """Use a `key_added` verbatim in all three places."""
        return cls() if key is None else cls(checked_key(key), key, key)

    def layout(self, method: str) -> str:
        """Name the `obsm` entry of a `"umap"` or `"tsne"` layout."""
        return f"{self.obsm}_{method}"


def checked_key(key: object) -> str:
    """Refuse a key that could not be written to h5ad or zarr."""
    if not isinstance(key, str) or key in {"", ".", ".."} or set(key) & set("/\\\0"):
        raise ValueError(f"A key must be a non-empty string without '/' or '\\', not {key!r}.")
    return key
