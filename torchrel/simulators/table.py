"""Past runs in place of a simulator."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

from torchrel.arguments import checked
from torchrel.errors import InputError, unknown
from torchrel.inputs.joint import Inputs
from torchrel.inputs.marginal import Constant
from torchrel.tables.numbers import Decimal
from torchrel.tables.reading import Options, read_columns


class Table:
    """Runs that were made before. They need not follow the law of the inputs.

    Args:
        x: Shape (n, d) in the order of the inputs, or a data frame with their names.
        y: One response per row.

    Attributes:
        skipped: Where in its file the rows are that :meth:`read` skipped.
    """

    skipped: tuple[str, ...] = ()

    def __init__(self, x: Any, y: Any) -> None:
        self.x, self.y = x, y

    @staticmethod
    @checked
    def read(
        path: Path,
        inputs: Inputs,
        output: str,
        columns: Mapping[str, str] | None = None,
        *,
        separator: str | None = None,
        decimal: Decimal | None = None,
        encoding: str | None = None,
        sheet: str | None = None,
        header: list[str] | None = None,
        on_error: Literal["stop", "skip"] = "stop",
    ) -> "Table":
        """Runs from delimited or space-aligned text, xlsx, Parquet or npz.

        Args:
            inputs: Their names are looked up in the header. A constant needs no column.
            output: The column of the response.
            columns: The column of each input whose name differs from it.
            separator, decimal, encoding, sheet: Found from the file, unless an error asks for one of them.
            header: The names of the columns, for a file without them.
            on_error: Whether a row that lacks a number stops the reading, or is skipped and counted in the result.
        """
        options = Options(
            separator=separator, decimal=decimal, encoding=encoding, sheet=sheet, header=header, on_error=on_error
        )
        constants = {name: inputs[name].support[0] for name in inputs if isinstance(inputs[name], Constant)}
        table = read_runs(path, inputs.names, list(constants), output, columns or {}, options)
        table.x = constants | table.x
        return table


def read_runs(
    path: Path, names: Sequence[str], optional: Sequence[str], output: str, columns: Mapping[str, str], options: Options
) -> Table:
    """A table whose ``x`` holds the inputs that have a column, by name."""
    for name in columns:
        if name not in names:
            raise unknown("input", name, names)
    where = {name: columns.get(name, name) for name in names}
    if output in where.values():
        raise InputError(f"column {output!r} is both an input and the output; name another output")
    absent = [name for name in optional if name not in columns]
    values, skipped = read_columns(path, [*where.values(), output], absent, options)
    table = Table({name: values[column] for name, column in where.items() if column in values}, values[output])
    table.skipped = skipped
    return table
