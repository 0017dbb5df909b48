"""`qsmc models`."""

import click

from qsmc.cli import arguments
from qsmc.cli.printing import print_json


@click.command()
@arguments.as_json
def models(as_json: bool) -> None:
    """List the built-in models and their parameters."""
    from qsmc.models.catalogue import summaries

    if as_json:
        keys = ("model", "description", "parameters")
        print_json([dict(zip(keys, row, strict=True)) for row in summaries()])
        return
    for name, description, defaults in summaries():
        listed = (key if value is None else f"{key}={value}" for key, value in defaults.items())
        click.echo(f"{name:18}{' '.join(listed)}\n{'':18}{description}")
    click.echo("\nA model can also be the path of a TOML or SBML file.")
