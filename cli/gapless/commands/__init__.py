"""One module for each command, found by its name: `manage/dead_letters.py` is `gapless dead-letters`.

A module defines the function `command`, or a `typer.Typer` called `app` if it has subcommands. Since `gapless --help`
imports them all, each imports what is heavy (numpy, pydantic, httpx) inside its functions.
"""
