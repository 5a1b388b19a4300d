"""What every command's own options share."""

import argparse
from typing import NoReturn

from wfl_lightning.support.errors import InputError


class Options(argparse.ArgumentParser):
    """A parser whose complaints end in one line and status 2. `parse_known_args` leaves the flags of `wfl fit`."""

    def __init__(self, command: str, description: str, epilog: str | None = None) -> None:
        super().__init__(f"wfl {command}".strip(), description=description, epilog=epilog, allow_abbrev=False)

    def error(self, message: str) -> NoReturn:
        sentence = message if message.endswith((".", "?")) else f"{message}."
        raise InputError(f"{sentence} See {self.prog} --help.")
