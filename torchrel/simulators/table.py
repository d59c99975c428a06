"""Past runs in place of a simulator."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torchrel.arguments import checked
from torchrel.errors import InputError
from torchrel.inputs.joint import Inputs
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
    def read(
        path: Path, inputs: Inputs | list[str], output: str, columns: Mapping[str, str] | None = None
    ) -> "Table":
        """Runs from a delimited text file with a header row.

        Args:
            inputs: The inputs, or their names.
            output: The column of the response.
            columns: The column of each input whose name differs from it.
        """
        where = {name: (columns or {}).get(name, name) for name in inputs}
        if output in where.values():
            raise InputError(f"column {output!r} is both an input and the output; name another output")
        values = read_columns(path, [*where.values(), output])
        return Table({name: values[column] for name, column in where.items()}, values[output])
