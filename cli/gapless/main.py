"""The `gapless` command."""

import importlib
import pkgutil
import sys
from typing import Annotated

import typer

from gapless import commands
from gapless.errors import GaplessError
from gapless.output import complain


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"gapless {version('gapless')}")
        raise typer.Exit


def _gapless(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    """Record control-system signals, and lose none."""


def build_app(only: str = "") -> typer.Typer:
    """With the command of that name if there is one, else with all of them."""
    app = typer.Typer(
        callback=_gapless,
        no_args_is_help=True,
        add_completion=False,
        # A traceback with local variables would show tokens.
        pretty_exceptions_enable=False,
        # Errors quote what was typed, and that must not be read as markup.
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 120},
    )
    found = pkgutil.walk_packages(commands.__path__, f"{commands.__name__}.")
    modules = {each.name.split(".")[-1].strip("_").replace("_", "-"): each.name for each in found if not each.ispkg}
    for name in [only] if only in modules else sorted(modules):
        module = importlib.import_module(modules[name])
        if hasattr(module, "app"):
            app.add_typer(module.app, name=name)
        else:
            app.command(name)(module.command)
    return app


def main() -> None:
    # A channel's name may have characters that the terminal's encoding lacks.
    sys.stdout.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    try:
        build_app(only=sys.argv[1] if sys.argv[1:] else "")(prog_name="gapless")
    except GaplessError as error:
        complain(str(error))
        sys.exit(1)
    except OSError as error:
        complain(f"{error.filename}: {error.strerror}" if error.filename else str(error))
        sys.exit(1)
