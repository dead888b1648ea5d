"""Save the data file into a folder: ``python -m prosgpv.datasets data/``."""

import argparse
from pathlib import Path

from prosgpv.datasets import _source


def main(arguments: list[str] | None = None) -> None:
    """Run the command."""
    parser = argparse.ArgumentParser(
        prog="python -m prosgpv.datasets",
        description=f"Save {_source.FILE}, which holds the Tehran and spine tables, into a folder.",
    )
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args(arguments).folder
    try:
        content = _source.locate().read_bytes()
        folder.mkdir(parents=True, exist_ok=True)
        (folder / _source.FILE).write_bytes(content)
    except (OSError, ValueError) as error:
        parser.exit(1, f"{error}\n")
    print(f"Saved {folder / _source.FILE}")


if __name__ == "__main__":
    main()
