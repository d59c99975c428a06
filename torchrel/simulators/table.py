"""Past runs in place of a simulator."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from torchrel.arguments import checked
from torchrel.errors import InputError, unknown
from torchrel.inputs.joint import Inputs
from torchrel.inputs.marginal import Constant
from torchrel.tables import read_columns


class Table:
    """Runs that were made before. They need not follow the law of the inputs.

    Args:
        x: Shape (n, d) in the order of the inputs, or a data frame with their names.
        y: One response per row.
    """

    def __init__(self, x: Any, y: Any) -> None:
        self.x, self.y = x, y

    @staticmethod
    @checked
    def read(path: Path, inputs: Inputs, output: str, columns: Mapping[str, str] | None = None) -> "Table":
        """Runs from a delimited text file with a header row.

        Args:
            inputs: Their names are looked up in the header. A constant needs no column.
            output: The column of the response.
            columns: The column of each input whose name differs from it.
        """
        constants = {name: inputs[name].support[0] for name in inputs if isinstance(inputs[name], Constant)}
        x, y = read_runs(path, inputs.names, list(constants), output, columns or {})
        return Table(constants | x, y)


def read_runs(
    path: Path, names: Sequence[str], optional: Sequence[str], output: str, columns: Mapping[str, str]
) -> tuple[dict[str, Any], Any]:
    """The columns of the inputs, by input name, and that of the response."""
    for name in columns:
        if name not in names:
            raise unknown("input", name, names)
    where = {name: columns.get(name, name) for name in names}
    if output in where.values():
        raise InputError(f"column {output!r} is both an input and the output; name another output")
    values = read_columns(path, [*where.values(), output], [name for name in optional if name not in columns])
    return {name: values[column] for name, column in where.items() if column in values}, values[output]
