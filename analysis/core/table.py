"""How a table is declared."""

from dataclasses import dataclass
from typing import Literal

TEXT, REAL, INT, BOOL, DATE = "VARCHAR", "DOUBLE", "INTEGER", "BOOLEAN", "DATE"
REALS, TEXTS = "FLOAT[]", "VARCHAR[]"

Reach = Literal["norms", "anonymous", "private"]


@dataclass(frozen=True)
class Column:
    """A column's SQL type and its entry in the data dictionary. An anonymous copy blanks a ``private`` one."""

    type: str
    meaning: str
    private: bool = False
    age: Literal["age"] | None = None  # marks a person's age, which a report top-codes for those it leaves unnamed


class Table:
    """A table of the store. Every table exists in every store, empty where its stage did not run.

    ``reach`` says how far its rows may travel:

    - ``norms``: they describe the reference as a whole, and go into norms files, scored stores and anonymous copies.
    - ``anonymous``: they go into anonymous copies, which replace every ID. IDs stand only in columns whose name
      starts with ``recording_id`` or ``subject_id``.
    - ``private``: they stay in the store that was built.
    """

    def __init__(self, name: str, meaning: str, reach: Reach, /, **columns: Column) -> None:
        self.name = name
        self.meaning = meaning
        self.reach = reach
        self.columns = columns


RECORDING_ID = Column(TEXT, "The recording.")
SUBJECT_ID = Column(TEXT, "The person.")
FEATURE = Column(TEXT, "The feature.")
