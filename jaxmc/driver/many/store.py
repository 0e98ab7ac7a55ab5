"""The finished blocks of `sample_many` in its directory, one file each."""

from pathlib import Path
from typing import Any

from jaxmc.core import archive
from jaxmc.core.errors import JaxmcError
from jaxmc.core.files import sync_names
from jaxmc.core.kernel import Kernel
from jaxmc.driver.many import fits
from jaxmc.driver.many.fits import Fits, Tuned
from jaxmc.driver.storage.directory import Directory
from jaxmc.driver.storage.migration import upgraded_block, upgraded_mixtures
from jaxmc.driver.warmup.records import refilled_sets


class BlockFiles:
    """Each is named for the number of its first set."""

    def __init__(self, directory: Directory) -> None:
        self.directory = directory
        self.folder = directory.path / "sets"
        self.damaged: list[str] = []

    def any(self) -> bool:
        return any(self.folder.glob("*.npz"))

    def write(self, record: dict[str, Any]) -> None:
        self.folder.mkdir(exist_ok=True)
        self.directory.put(self._file(record["first"]), archive.pack(record))
        sync_names(self.folder)
        sync_names(self.folder.parent)

    def read(self, first: int) -> dict[str, Any] | None:
        """None if it is absent or damaged."""
        try:
            return upgraded_block(upgraded_mixtures(archive.unpack(self._file(first).read_bytes())))
        except FileNotFoundError:
            return None
        except archive.Damaged:
            self.damaged.append(self._file(first).name)
            return None

    def _file(self, first: int) -> Path:
        return self.folder / f"{first:010}.npz"


class Blocks:
    """Each block's fits by its first number: those `in_memory`, or else read from the `files`, one at a time.

    A cohort's kernels are read only if `examples` has one for its lowest number, whose form they get.
    """

    def __init__(self, files: BlockFiles | None) -> None:
        self.files = files
        self.examples: dict[int, Kernel] = {}
        self.in_memory: dict[int, Fits] = {}
        self._latest: dict[int, Fits] = {}

    def __getitem__(self, first: int) -> Fits:
        if found := self.in_memory.get(first) or self._latest.get(first):
            return found
        assert self.files is not None
        if (record := self.files.read(first)) is None:
            raise JaxmcError(f"A file in {self.files.folder} is missing or damaged. The same call again draws it anew.")
        tuned = [
            Tuned(cohort["members"], refilled_sets(example, cohort["kernels"], len(cohort["members"])))
            for cohort in record["cohorts"]
            if (example := self.examples.get(cohort["members"].min()))
        ]
        found = Fits(fits.from_plain(record["fits"]), tuned)
        self._latest = {first: found}
        return found
