"""From a command's words to plain configuration values, through Hydra."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any, cast

import hydra
import yaml
from hydra.core.global_hydra import GlobalHydra
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from simtorch.errors import InputError

CONFIG_MODULE = "simtorch.conf"

_USER_FOLDER: ContextVar[Path | None] = ContextVar("user_folder", default=None)
_EXTRAS = {"joblib": "joblib", "submitit_local": "slurm", "submitit_slurm": "slurm"}
_PATH_OVERRIDE = re.compile(r"(\+{0,2}(?:out|store|design|sim2\.load|[\w.]+\.path))=(.*)", re.DOTALL)


def quoted(text: str) -> str:
    """``text`` as a string literal of Hydra's override grammar."""
    return "'" + re.sub(r"(\\*)('|\Z)", lambda found: 2 * found[1] + (found[2] and "\\'"), text) + "'"


def quote_paths(override: str, sweeping: bool = False) -> str:
    """Quote a path, so that brackets, accents or a name such as ``2024`` mean nothing to Hydra."""
    found = _PATH_OVERRIDE.fullmatch(override)
    if found is None or found[2] == "null" or found[2][:1] in ("'", '"'):
        return override
    return f"{found[1]}=" + ",".join(map(quoted, found[2].split(",") if sweeping else [found[2]]))


@contextmanager
def hydra_errors() -> Iterator[None]:
    """Shorten Hydra's and OmegaConf's complaints to the line that names the cause."""
    try:
        yield
    except (HydraException, OmegaConfBaseException, yaml.YAMLError) as error:
        text = str(error).strip() or str(error.__cause__)
        if unknown := re.match(r"Could not override '(.+?)'\.", text):
            raise InputError(f"{unknown[1]} is not a setting here; --help lists the settings") from None
        if (plugin := re.search(r"Could not find 'hydra/launcher/(\w+)'", text)) and plugin[1] in _EXTRAS:
            extra = _EXTRAS[plugin[1]]
            raise InputError(
                f"hydra/launcher={plugin[1]} needs simtorch's {extra} extra: pip install '.[{extra}]'"
            ) from None
        if override := getattr(error, "override", None):
            raise InputError(
                f"cannot read {override!r}: write key=value, and quote a value with odd characters"
            ) from None
        text = re.split(r"Config search path|\n\s+full_key|\nSee https", text)[0]
        if isinstance(error.__cause__, OmegaConfBaseException) and text.startswith("Error merging"):
            text += ": " + str(error.__cause__).splitlines()[0]
        raise InputError(" ".join(text.split())) from None


@contextmanager
def own_hydra() -> Iterator[None]:
    """Set aside the caller's Hydra, if there is one: it allows one instance in a process."""
    state = GlobalHydra.instance()
    outer = state.hydra
    state.clear()
    try:
        with hydra_errors():
            yield
    finally:
        GlobalHydra.instance().hydra = outer


@contextmanager
def user_groups(folder: Path | None) -> Iterator[None]:
    """Let :func:`compose` find the groups of a command's ``--config-dir`` while that command runs."""
    token = _USER_FOLDER.set(folder)
    try:
        yield
    finally:
        _USER_FOLDER.reset(token)


def plain(config: DictConfig) -> dict[str, Any]:
    """A composed configuration with its interpolations resolved."""
    with hydra_errors():
        return cast(dict[str, Any], OmegaConf.to_container(config, resolve=True, throw_on_missing=True))


def compose(name: str, overrides: Sequence[str] = (), config_dir: str | Path | None = None) -> dict[str, Any]:
    """The values of the configuration ``name`` under ``overrides``. ``config_dir`` adds a user's groups."""
    with own_hydra(), hydra.initialize_config_module(CONFIG_MODULE, version_base="1.3"):
        if (config_dir := config_dir or _USER_FOLDER.get()) is not None:
            overrides = [*overrides, f"hydra.searchpath=[{quoted(f'file://{Path(config_dir).resolve()}')}]"]
        return plain(hydra.compose(name, [quote_paths(override) for override in overrides]))
