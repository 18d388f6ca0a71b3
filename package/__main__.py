"""`python -m frailmix`, for where the command is not on the path."""

import sys

from .cli.main import main  # pyright: ignore[reportMissingImports]

if __name__ == "__main__":
    sys.exit(main())
