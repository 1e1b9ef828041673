"""`python -m stallwart` is the `stallwart` command."""

from stallwart.cli import main

if __name__ == "__main__":
    main(prog_name="stallwart")
