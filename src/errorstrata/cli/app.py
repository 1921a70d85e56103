"""The command `app`."""

import threading
from importlib.util import find_spec

import click

from errorstrata.errors import InputError

_EXTRA = ("starlette", "uvicorn", "jinja2", "tomli_w")


@click.command("app")
@click.option("--port", type=click.IntRange(0, 65535), default=0, metavar="N", help="[default: 0, any free port]")
@click.option("--no-browser", is_flag=True, help="Print the address, and do not open it.")
def app_command(port: int, no_browser: bool) -> None:
    """Open a page in the browser that leads from a file to a report.

    The page is served to this computer alone, and the data do not leave it.
    """

    def announce(address: str) -> None:
        click.echo(f"errorstrata is at {address}\nLeave this window open while you work. Ctrl+C stops it.")
        if not no_browser:
            import webbrowser

            # Some browsers do not return until they are closed.
            threading.Thread(target=webbrowser.open, args=[address], daemon=True).start()

    try:
        if not all(map(find_spec, _EXTRA)):
            raise InputError('The page needs a few more packages. Install them with: pip install "errorstrata[app]"')
        from errorstrata.app.server import serve

        serve(port, announce)
    except InputError as error:
        click.echo(f"Error: {error}", err=True)
        raise click.exceptions.Exit(2) from None
