"""`python -m vc3ph`, for when the scripts folder is not on the path."""

from vc3ph.cli.main import main

if __name__ == "__main__":
    main()
