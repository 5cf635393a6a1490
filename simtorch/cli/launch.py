"""Run a command under Hydra: once, or as a sweep on any launcher."""

import argparse
import importlib
import itertools
import os
import re
import sys
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NoReturn
from unittest import mock
from urllib.parse import quote

import hydra
from hydra._internal.callbacks import Callbacks
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.plugins import Plugins
from hydra.types import HydraContext, RunMode
from omegaconf import DictConfig, OmegaConf, open_dict

from simtorch.cli.user_configs import readable_by_hydra
from simtorch.errors import DivergenceError, InputError
from simtorch.settings.config import (
    CONFIG_MODULE,
    compose,
    hydra_errors,
    own_hydra,
    plain,
    quote_paths,
    quoted,
    user_groups,
)

_MAX_JOBS = 10_000


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; settings are written key=value, and --help lists them")


def _parse(words: Sequence[str]) -> argparse.Namespace:
    parser = _Parser(add_help=False, allow_abbrev=False)
    parser.add_argument("overrides", nargs="*")
    parser.add_argument("--multirun", "-m", action="store_true")
    parser.add_argument("--config-dir", "-cd", type=Path)
    parser.add_argument("--config-name", "-cn")
    # Hydra answers these itself, and runs nothing.
    parser.add_argument("--help", "-h", action="store_true")
    parser.add_argument("--resolve", action="store_true")
    parser.add_argument("--cfg", "-c", choices=["job", "hydra", "all"])
    parser.add_argument("--info", "-i", nargs="?", const="all")
    return parser.parse_intermixed_args(words)


def launch(name: str, module: str, words: Sequence[str]) -> None:
    """Run the command ``name`` with the command line's ``words``.

    ``module`` has ``main(config)``, which takes plain values, and ``check(config)``, which refuses what
    ``main`` would. Every job of a sweep is checked before the first starts.
    """
    options = _parse(words)
    overrides = [quote_paths(override, options.multirun) for override in options.overrides]
    config_name = options.config_name or name
    with ExitStack() as stack:
        flags = [f"--{flag}" for flag in ("multirun", "help", "resolve") if getattr(options, flag)]
        flags += [f"--{flag}={value}" for flag in ("cfg", "info") if (value := getattr(options, flag))]
        folder = options.config_dir and stack.enter_context(readable_by_hydra(options.config_dir)).resolve()
        if folder:
            flags.append(f"--config-dir={folder}")
        swept: list[str] = []
        if options.multirun and not (options.help or options.cfg or options.info):
            swept, jobs = _expand(overrides)
            for job in jobs:
                config = _in_own_folder(compose(config_name, job, folder), job, swept)
                with user_groups(folder):
                    importlib.import_module(module).check(config)

        failures: list[Exception] = []

        def task(config: DictConfig) -> None:
            try:
                values = _in_own_folder(plain(config), HydraConfig.get().overrides.task, swept)
                with user_groups(folder):
                    importlib.import_module(module).main(values)
            except Exception as error:
                # Hydra adds a line of all the overrides to an error, which helps only among many jobs.
                if HydraConfig.get().mode == RunMode.MULTIRUN:
                    raise
                failures.append(error)

        # Hydra reads its words from sys.argv, and prints tracebacks itself unless told to raise.
        stack.enter_context(
            mock.patch.object(sys, "argv", [name, *flags, f"hydra.job.name='simtorch {name}'", *overrides])
        )
        stack.enter_context(mock.patch.dict(os.environ, HYDRA_FULL_ERROR="1"))
        stack.enter_context(own_hydra())
        hydra.main(f"pkg://{CONFIG_MODULE}", config_name, version_base="1.3")(task)()
        if failures:
            raise failures[0]


def chosen_launcher() -> dict[str, Any] | None:
    """The settings of ``hydra/launcher``, for a command that has work of its own to spread.

    ``None`` for the default launcher, and inside a ``--multirun``, whose jobs the launcher already runs.
    """
    if not HydraConfig.initialized() or (running := HydraConfig.get()).mode == RunMode.MULTIRUN:
        return None
    return None if running.launcher._target_.endswith(".BasicLauncher") else plain(running.launcher)


def run_jobs(launcher: dict[str, Any], task: Callable[[], None], count: int, store: Path) -> None:
    """Call ``task`` in each of ``count`` jobs of a launcher, and wait for them. Logs go under ``store``."""

    def attempt(_: DictConfig) -> Exception | None:
        try:
            task()
        except (InputError, DivergenceError) as error:
            return error
        return None

    overrides = [f"store={quoted(str(store))}"]
    with own_hydra(), hydra.initialize_config_module(CONFIG_MODULE, version_base="1.3"):
        config = hydra.compose("worker", overrides, return_hydra_config=True)
        with open_dict(config.hydra):
            config.hydra.launcher = None
            config.hydra.launcher = OmegaConf.create(launcher)
        context = HydraContext(GlobalHydra.instance().config_loader(), Callbacks(config))
        plugin = Plugins.instance().instantiate_launcher(context, attempt, config)
        try:
            jobs = plugin.launch([overrides] * count, initial_job_idx=0)
        except Exception as error:
            # A task's own errors come back with its job, so this is the launcher's, of any type.
            reason = (str(error).strip() or type(error).__name__).splitlines()[0]
            raise InputError(
                f"hydra/launcher failed: {reason}\nFinished points are kept; the same command carries on"
            ) from error
    for job in jobs:
        if job.return_value is not None:
            raise job.return_value


def _expand(overrides: Sequence[str]) -> tuple[list[str], list[tuple[str, ...]]]:
    """The keys that a sweep varies, and the overrides of each of its jobs."""
    swept, choices, count = [], [], 1
    with hydra_errors():
        for line, override in zip(
            overrides, OverridesParser.create().parse_overrides(list(overrides)), strict=True
        ):
            # Globs and intervals are left to the sweeper, which alone knows their values.
            if override.is_sweep_override():
                swept.append(override.key_or_group)
                if override.is_interval_sweep() or re.search(r"=glob\(", line):
                    continue
                values = itertools.islice(override.sweep_string_iterator(), _MAX_JOBS + 1)
                choices.append([f"{override.get_key_element()}={value}" for value in values])
            else:
                choices.append([line])
            if (count := count * len(choices[-1])) > _MAX_JOBS:
                raise InputError(
                    f"the sweep has more than {_MAX_JOBS:,} jobs; give {override.key_or_group} fewer values"
                )
    return swept, list(itertools.product(*choices))


def _in_own_folder(config: dict[str, Any], overrides: Sequence[str], swept: Sequence[str]) -> dict[str, Any]:
    """Give a sweep's job a folder under ``out`` named after its values, not its place in the sweep."""
    if not swept or "out" in swept or not isinstance(config.get("out"), str):
        return config
    values = sorted(
        line.lstrip("+").replace("'", "") for line in overrides if line.lstrip("+").split("=")[0] in swept
    )
    return config | {"out": str(Path(config["out"]) / quote(",".join(values), safe="=,"))}
