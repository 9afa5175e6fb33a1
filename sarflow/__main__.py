"""`python -m sarflow` is the `sarflow` command."""

from sarflow._cli import main

if __name__ == "__main__":
    main()
