"""What the commands that read a saved design share: their input, and a safe output folder."""

from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Annotated

from pydantic import Field

from simtorch.designs.archive import digest
from simtorch.designs.design import Design, load_design
from simtorch.errors import InputError
from simtorch.files.atomic import home_expanded, write_files, writing
from simtorch.settings.schema import Settings, fingerprint


class SavedDesignSettings(Settings):
    """The keys of every such command."""

    design: Annotated[str, Field(min_length=1)] | None
    out: Annotated[str, Field(min_length=1)] | None
    overwrite: bool

    def open_design(self) -> Design:
        """Read and check the design."""
        if self.design is None:
            raise InputError("design is missing; set design= to the folder of a run, or to its design.npz")
        return load_design(home_expanded(self.design))

    def folder(self, command: str, design: Design, names: Collection[str]) -> Path:
        """The output folder. It is refused if it has a design, or any of the files ``names`` unasked."""
        own = self.model_dump(mode="json", exclude={"design", "out", "overwrite"})
        contents = {name: digest(array) for name, array in design.arrays.items()}
        default = f"outputs/{command}-{fingerprint(own, contents)[:8]}"
        out = home_expanded(self.out or default)
        with writing(out):
            if (out / "design.npz").exists():
                raise InputError(f"{out} is the folder of a run; set another out, such as {out / command}")
            for name in () if self.overwrite else names:
                if (out / name).exists():
                    raise InputError(f"{out} already holds {name}; set another out, or overwrite=true")
        return out


def replace_results(out: Path, files: Mapping[str, bytes], names: Collection[str]) -> None:
    """Write ``files`` atomically, and remove those of ``names`` that only an earlier result had."""
    write_files({out / name: data for name, data in files.items()})
    with writing(out):
        for name in set(names) - set(files):
            (out / name).unlink(missing_ok=True)
