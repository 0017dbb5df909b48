"""`python -m qsmc`, which a job script can call without the command on its path."""

from qsmc.cli.main import main

main()
