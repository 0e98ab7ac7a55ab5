"""A Stan program and its data, as a BridgeStan model."""

import json
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxmc.core.errors import JaxmcError

_COMMENTS_AND_TEXT = re.compile(r'//[^\n]*|/\*.*?\*/|"[^"]*"', re.DOTALL)
_GENERATED = re.compile(r"\bgenerated\s+quantities\s*\{")
_UNNORMALISED = re.compile(r"~|_lup[dm]f\b")


class Compiled(NamedTuple):
    model: Any
    """A `bridgestan.StanModel`."""
    generator: Any
    """The same with its generated quantities. In stanli one of those that fails takes the parameters with it."""
    identity: bytes
    """All that its density depends on."""
    data: dict[str, np.ndarray]
    drops_constants: bool
    """Whether its density may."""


def compiled(program: Any, data: Any) -> Compiled:
    if hasattr(program, "log_density_gradient"):
        if data is not None:
            raise JaxmcError("A BridgeStan model holds its data already. Leave `data` out.")
        identity = f"{program.data} {program.seed}".encode() + Path(program.lib_path).read_bytes()
        return Compiled(program, program, identity, {}, drops_constants=True)
    if not isinstance(program, str | os.PathLike):
        raise JaxmcError(
            f"program must be a path, a program's text or a bridgestan.StanModel, got {type(program).__name__}."
        )
    try:
        import bridgestan  # noqa: F401
        import stanli
    except ImportError as error:
        raise JaxmcError(f"from_stan needs stanli and BridgeStan ({error}). Run: pip install 'jaxmc[stan]'") from error

    is_text = isinstance(program, str) and "{" in program
    # Only comments and messages can hold anything but ASCII, so a wrong guess at the encoding does no harm.
    text = str(program) if is_text else _read(program, "program").decode("utf-8-sig", "replace")
    if "\0" in text:
        raise JaxmcError(f"{program} is not plain text, or is in UTF-16. Save it as UTF-8.")
    arrays, faults = _arrays(data)
    as_json = json.dumps({name: _plain(array) for name, array in sorted(arrays.items())})
    code = _COMMENTS_AND_TEXT.sub(lambda found: " " * len(found[0]), text)
    folder = None if is_text else Path(program).parent
    try:
        translated = stanli.stan_to_mir(text, folder)
        model = generator = stanli.bridgestan_model(mir=translated, data=as_json)
        if last_block := _GENERATED.search(code):
            model = stanli.bridgestan_model(stan_code=text[: last_block.start()], data=as_json, include_paths=folder)
    except RuntimeError as error:
        message = str(error) if is_text else str(error).replace("'string'", f"'{program}'", 1)
        causes = [fault for name, fault in faults.items() if name in re.findall(r"\w+", message)]
        raise JaxmcError(" ".join(["Stan refused the program or its data.", *causes, message.strip()])) from None
    includes = "#include" in code
    # The translation holds the included files too, but differs between versions of stanli.
    essence = " ".join((translated if includes else code).split()) + as_json
    return Compiled(model, generator, essence.encode(), arrays, includes or bool(_UNNORMALISED.search(code)))


def _read(path: str | os.PathLike[str], what: str) -> bytes:
    try:
        return Path(path).read_bytes()
    except OSError as error:
        raise JaxmcError(f"The {what} {os.fspath(path)!r} cannot be read: {error.strerror}.") from None


def _arrays(data: Any) -> tuple[dict[str, np.ndarray], dict[str, str]]:
    """The entries that are numbers; and what is wrong with each other one, should the program want it."""
    if isinstance(data, str | os.PathLike):
        path, content = data, _read(data, "data file")
        try:
            data = json.loads(content)
        except ValueError as error:
            raise JaxmcError(f"The data file {os.fspath(path)!r} must be JSON, as for CmdStan: {error}.") from None
    if data is not None and not isinstance(data, Mapping):
        raise JaxmcError(f"data must be a dict of the program's variables, or a JSON file, got {type(data).__name__}.")
    arrays = {}
    faults = {}
    for name, value in (data or {}).items():
        try:
            arrays[str(name)] = np.ma.filled(np.ma.asarray(value).astype(float), np.nan)  # which reads "Inf" too
        except (TypeError, ValueError) as error:
            faults[str(name)] = f"{name!r} must be a number or a rectangular array of them ({error})."
    return {name: _whole(array) for name, array in arrays.items()}, faults


def _whole(array: np.ndarray) -> np.ndarray:
    """Stan takes an integer for a real, but not 3.0 for an integer, which is how pandas may hold it."""
    return array.astype(int) if ((np.abs(array) < 2**31) & (array == np.round(array))).all() else array


def _plain(array: np.ndarray) -> Any:
    """JSON has no infinity or NaN, so Stan reads them from text."""
    if np.isfinite(array).all():
        return array.tolist()
    words = np.select([np.isnan(array), array > 0], ["NaN", "Inf"], "-Inf").astype(object)
    return np.where(np.isfinite(array), array.astype(object), words).tolist()
