"""What a model keeps of some rows, to know them again. `fingerprints.py` makes and reads it."""

from dataclasses import dataclass

from vdastat.array_types import Array, Floats, Ints


@dataclass(frozen=True)
class Fingerprints:
    """Hashes of some rows, over a few design columns and the class."""

    columns: Ints
    hashes: Array  # sorted
    digest: str  # of the hashes in the rows' own order
    coarse: Array | None  # (grids, rows) hashes that survive rounding; None from release 0.1.0
    tie_chance: float | None  # that two unrelated rows agree on every column
    # The scale on which they were hashed, if the model has since been adapted to another.
    center: Floats | None = None
    spread: Floats | None = None
