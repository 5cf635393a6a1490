"""Run a command under Hydra: once, or as a sweep on any launcher.

``hydra.main`` reads ``sys.argv``, prints tracebacks for bad input, and cannot build its parser on Python
3.14. So the flags are read here, and everything else is left to the object that it would drive.
"""

import argparse
import sys
from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any, NoReturn

from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from simtorch.cli.command import Command
from simtorch.cli.sweep import run_sweep
from simtorch.cli.user_configs import readable_by_hydra
from simtorch.errors import InputError
from simtorch.files.atomic import home_expanded
from simtorch.settings.config import own_hydra, plain, quote_paths, quoted

_TOPICS = ["all", "config", "defaults", "defaults-tree", "plugins", "searchpath"]


class _Parser(argparse.ArgumentParser):
    def __init__(self) -> None:
        super().__init__(add_help=False, allow_abbrev=False)
        self.add_argument("overrides", nargs="*", help="settings, as key=value")
        self.add_argument("--multirun", "-m", action="store_true")
        self.add_argument("--config-dir", "-cd")
        self.add_argument("--config-name", "-cn")
        # These show something, and run nothing.
        self.add_argument("--help", "-h", action="store_true")
        self.add_argument("--cfg", "-c", choices=["job", "hydra", "all"])
        self.add_argument("--resolve", action="store_true")
        self.add_argument("--info", "-i", nargs="?", const="all", choices=_TOPICS)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; settings are written key=value, and --help lists them")


def launch(name: str, module: str, words: Sequence[str]) -> None:
    """Run the command ``name``, which is in ``module``, with the command line's ``words``."""
    parser = _Parser()
    options = parser.parse_intermixed_args(words)
    config_name, typed = (
        options.config_name or name,
        [f"hydra.job.name='simtorch {name}'", *options.overrides],
    )
    if any(override.lstrip("+").startswith("hydra.sweeper.params") for override in typed):
        typed.append("+hydra/params=empty")
    overrides = [quote_paths(override) for override in typed]
    given = options.config_dir and home_expanded(options.config_dir).resolve()
    with readable_by_hydra(given) if given else nullcontext() as folder, own_hydra(folder) as hydra:
        if options.help:
            options.overrides = overrides
            hydra.app_help(config_name, parser, options)
            sys.exit(0)
        elif options.cfg:
            hydra.show_cfg(config_name, overrides, options.cfg, package=None, resolve=options.resolve)
        elif options.resolve:
            raise InputError("--resolve goes with --cfg or --help")
        elif options.info:
            hydra.show_info(options.info, config_name, overrides)
        else:
            config = hydra.config_loader.load_configuration(config_name, overrides, RunMode.MULTIRUN)
            if options.multirun or config.hydra.mode == RunMode.MULTIRUN:
                overrides = [quote_paths(override, sweeping=True) for override in typed]
                run_sweep(hydra, Command(module, folder), config_name, overrides)
            else:
                _run_once(hydra, Command(module, folder), config_name, overrides + _home_expanded(config))


def _home_expanded(config: DictConfig) -> list[str]:
    """The override, if one is needed, that keeps Hydra from making a folder named ``~``."""
    unresolved: Any = OmegaConf.to_container(config.hydra.run)
    folder = str(unresolved["dir"])
    return [f"hydra.run.dir={quoted(str(home_expanded(folder)))}"] if folder.startswith("~") else []


def _run_once(hydra: Any, command: Command, config_name: str, overrides: list[str]) -> None:
    failures: list[Exception] = []

    def task(config: DictConfig) -> float | None:
        try:
            return command.main(plain(config))
        except Exception as error:
            # Hydra adds a line of all the overrides to an error, which helps only among many jobs.
            failures.append(error)
            return None

    hydra.run(config_name, task, overrides)
    if failures:
        raise failures[0]
