"""A stored run of `sample_many`, without the model's code."""

from jaxmc.core.errors import Problem
from jaxmc.driver.many import fits
from jaxmc.driver.many.runs import Runs
from jaxmc.driver.many.store import BlockFiles, Blocks
from jaxmc.driver.records import Schema
from jaxmc.driver.storage.directory import Checkpoint, Directory

_UNFINISHED = "Its draws are not finished. Unless it is still running, run the same call again to go on."


def load_runs(directory: Directory, checkpoint: Checkpoint) -> Runs:
    files, labels, size = BlockFiles(directory), checkpoint["labels"], checkpoint["block_size"]
    problems: dict[int, list[Problem]] = {}
    for first in range(0, len(labels), size):
        if record := files.read(first):
            short = [Problem("unfinished", _UNFINISHED)] * (record["length"] != checkpoint["length"])
            problems |= {first + row: short + fit.problems for row, fit in enumerate(fits.from_plain(record["fits"]))}
    return Runs(
        labels=labels,
        notes=[f"The file {name} is damaged. The same call again draws it anew." for name in files.damaged],
        timings=checkpoint["timings"],
        _problems=[problems.get(number, [Problem("unfinished", _UNFINISHED)]) for number in range(len(labels))],
        _finished=frozenset(problems),
        _blocks=Blocks(files),
        _block_size=size,
        _schema=Schema.from_plain(checkpoint["schema"]),
        _keep_draws=checkpoint["keep_draws"],
        _least_draws=checkpoint["length"][0],
    )
