"""Reading the id columns of a table, and nothing else of it."""

import pandas as pd

from sklearn_geee._input import finding
from sklearn_geee._input.reader import Reader
from sklearn_geee._input.reading import read_role
from sklearn_geee._input.roles import Arguments, Reading
from sklearn_geee._input.tables.audit import Audit
from sklearn_geee._input.times.clock import Clock
from sklearn_geee._typing import ColumnNames


def read_id_columns(
    table: pd.DataFrame, wanted: dict[str, ColumnNames], clock: Clock | None = None
) -> Reading:
    """`wanted` names each role's column. A missing id has the code −1, and a missing time NaN."""
    given = Arguments(table)
    reader = finding.place_roles(Reader(False, True, "", wanted, clock=clock), table, given)
    reading = Reading(reader, table, Audit(table, drops_missing=True))
    for role in wanted:
        read_role(reading, role, given)
    reading.audit.warn()
    return reading
