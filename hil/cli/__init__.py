"""The `hil` command: argument parsing only. Each subcommand imports its workflow when it runs."""

from hil.cli.app import main

__all__ = ["main"]
