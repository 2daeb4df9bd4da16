"""``python -m cidflow``."""

from cidflow.cli import main

if __name__ == "__main__":
    main()
