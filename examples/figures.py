"""Where the examples put their figures."""

import pathlib
from typing import Any


def save(figure: Any, name: str) -> None:
    """Writes `output/<name>.png`, and says so."""
    file = pathlib.Path("output", f"{name}.png")
    file.parent.mkdir(exist_ok=True)
    figure.savefig(file, dpi=110)
    print(f"Wrote {file}")
