"""`python -m spectralx` is the `spectralx` command."""

from spectralx.cli.main import main

if __name__ == "__main__":
    main(prog_name="spectralx")
