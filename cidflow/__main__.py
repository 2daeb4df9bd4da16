"""The entry point for ``python -m cidflow``, which is the same as the ``cidflow`` command."""

from cidflow.cli import main

if __name__ == "__main__":
    main()
