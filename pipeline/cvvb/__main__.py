"""`python -m cvvb`."""

from cvvb.cli import main

if __name__ == "__main__":
    main()
