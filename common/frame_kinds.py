"""Giving a table to the user as the kind of frame that they asked for."""

from typing import Any, Literal

import polars as pl

Output = Literal["polars", "pandas"]


def as_output(table: pl.DataFrame, output: Output) -> Any:
    if output == "polars":
        return table
    if output != "pandas":
        raise ValueError(f"output must be 'polars' or 'pandas', not {output!r}.")
    import pandas as pd

    return pd.DataFrame({column.name: column.to_numpy() for column in table})  # to_pandas needs pyarrow
