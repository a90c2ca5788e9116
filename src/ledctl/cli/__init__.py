"""The command line: parse, call, print."""

import os
import signal
import sys
from importlib import import_module
from typing import NoReturn

import click

import ledctl
from ledctl.cli import output
from ledctl.errors import LedctlError, UsageError, suggest

INTERRUPTED = 130

# Each command's module is imported only when it runs, which keeps `set` quick.
_COMMANDS = {
    **dict.fromkeys(("set", "off", "fade", "blink"), "light"),
    "run": "run",
    "sweep": "sweep",
    **dict.fromkeys(("status", "adapters", "release"), "adapters"),
    "chips": "chips",
    "check": "check",
    "design": "design",
    "mock": "mock",
    **dict.fromkeys(("doctor", "completion"), "setup"),
}


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        name = cmd_name.lower()
        if name not in _COMMANDS:
            if ctx.resilient_parsing:
                return None
            raise UsageError(f"there is no command {cmd_name!r}. {suggest(name, _COMMANDS)}")
        command: click.Command = getattr(
            import_module(f"ledctl.cli.{_COMMANDS[name]}"), f"{name}_command"
        )
        return command

    def invoke(self, ctx: click.Context) -> object:
        try:
            return super().invoke(ctx)
        except KeyboardInterrupt:
            raise click.Abort from None  # as click would, but without its blank line


@click.group(
    cls=_Commands,
    context_settings={"help_option_names": ["-h", "--help"], "token_normalize_func": str.lower},
)
@click.version_option(ledctl.__version__, message="ledctl %(version)s")
def commands() -> None:
    """Set LED driver chips through an FTDI or USB-serial adapter.

    \b
    Examples (--adapter mock needs no hardware):
      ledctl set --chip zled7012 --level 5 --adapter mock
      ledctl set --chip r1214z --duty 30 --adapter mock:b
      ledctl status
      ledctl off --all
    """


def execute(arguments: list[str]) -> int:
    """Run one command and return its exit code."""
    own = arguments[: arguments.index("--")] if "--" in arguments else arguments
    as_json = "--json" in map(str.lower, own)
    try:
        with output.warnings_on_stderr():
            return int(commands.main(arguments or ["--help"], "ledctl", standalone_mode=False) or 0)
    except click.ClickException as error:
        context = getattr(error, "ctx", None)
        hint = f" See `{context.command_path} --help`." if context else ""
        return output.fail(UsageError.exit_code, error.format_message() + hint, as_json)
    except LedctlError as error:
        return output.fail(error.exit_code, str(error), as_json)
    except (click.Abort, KeyboardInterrupt):
        return output.fail(INTERRUPTED, "interrupted", as_json)


def main() -> NoReturn:
    output.fit_encoding()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        code = execute(sys.argv[1:])
        sys.stdout.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        code = 1
    sys.exit(code)
