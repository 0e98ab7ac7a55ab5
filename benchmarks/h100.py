"""Compile jaxmc's programs for an H100 that is not there, and read what XLA made. See `make gpu-check`."""

import contextlib
import functools
import math
import re
from typing import NamedTuple
from unittest import mock

import jax
import numpy as np

from jaxmc.core import numerics
from jaxmc.core.xla import platform
from jaxmc.driver.engine import program as engine

# NVIDIA's figures for the H100 SXM, in the form of XLA's GpuTargetConfigProto.
MEMORY, BYTES_A_SECOND, CORES, UNITS_A_CORE, GIGAHERTZ = 84_929_347_584, 3_352_320_000_000, 132, 128, 1.98
_TARGET = f"""
    platform_name: "CUDA"
    device_description_str: "NVIDIA H100 80GB HBM3"
    runtime_version {{ major: 13 minor: 0 }}
    dnn_version_info {{ major: 9 minor: 7 }}
    gpu_device_info {{
        cuda_compute_capability {{ major: 9 minor: 0 }}
        core_count: {CORES} fpus_per_core: {UNITS_A_CORE} clock_rate_ghz: {GIGAHERTZ}
        device_memory_size: {MEMORY} memory_bandwidth: {BYTES_A_SECOND} l2_cache_size: {50 * 2**20}
        threads_per_warp: 32 threads_per_block_limit: 1024 threads_per_core_limit: 2048
        registers_per_block_limit: 65536 registers_per_core_limit: 65536
        shared_memory_per_block: 49152 shared_memory_per_block_optin: 232448 shared_memory_per_core: 233472
        block_dim_limit_x: {2**31 - 1} block_dim_limit_y: 65535 block_dim_limit_z: 65535
    }}
"""
_NO_LAUNCH = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "while", "conditional", "opt-barrier"}
_INSTRUCTION = re.compile(r"^\s+(?:ROOT )?%(\S+) = (.*?) ([a-z][\w-]*)\((.*)$", re.M)


@functools.cache
def _sharding():
    from jax.experimental import topologies

    topology = topologies.get_topology_desc(platform="cuda", target_config=_TARGET, topology="1x1x1")
    return jax.sharding.SingleDeviceSharding(topology.devices[0])


class Traced(NamedTuple):
    """One of the engine's programs, as planned for a GPU."""

    function: object
    arguments: tuple
    float64: bool = False

    def compile(self):
        shapes = jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct(np.shape(leaf), leaf.dtype, sharding=_sharding()), self.arguments
        )
        with numerics.precision(float64=self.float64), platform.planning_for("gpu"):
            return Compiled(jax.jit(self.function).lower(*shapes).compile({"xla_gpu_autotune_level": 0}))


class _Enough(BaseException):
    pass


def programs_of(call, count=None, of=engine):
    """The first `count` programs, or all, that `call()` would compile on a GPU, from within the module `of`.

    Until the last of them, it runs on the CPU.
    """
    found, compile_ = [], of.compile_in_background

    def noted(function, *arguments, **options):
        found.append(Traced(function, arguments, numerics.is_float64()))
        if len(found) == count:
            raise _Enough
        return compile_(function, *arguments, **options)

    with (
        mock.patch.object(jax, "default_backend", lambda: "gpu"),
        mock.patch.object(of, "compile_in_background", noted),
        contextlib.suppress(_Enough),
    ):
        call()
    assert count in (None, len(found)), f"the call compiled {len(found)} programs"
    return found


class Loop(NamedTuple):
    test: str
    body: str
    known: int | None
    """Its passes, if XLA knows them. It then runs no test."""


class Compiled:
    def __init__(self, executable):
        self.executable, self.text, self.memory = executable, executable.as_text(), executable.memory_analysis()
        self._bodies = dict(re.findall(r"^(?:ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", self.text, re.M | re.S))
        self.entry = re.search(r"^ENTRY %(\S+)", self.text, re.M)[1]

    def instructions(self, computation):
        """(name, shape, operation, the rest of the line)."""
        return _INSTRUCTION.findall(self._bodies[computation])

    def loops(self, computation):
        """Those directly inside it."""
        found = []
        for rest in self._calls(computation, "while"):
            test, body = (re.search(rf"{part}=%([\w.-]+)", rest)[1] for part in ("condition", "body"))
            known = re.search(r'known_trip_count":\{"n":"(\d+)', rest)
            found.append(Loop(test, body, known and int(known[1])))
        return found

    def branches(self, computation):
        """Of each choice directly inside it. XLA lists a true branch first, and here it is last."""
        named = r"(?:branch_computations=\{|false_computation=|true_computation=)((?:%[\w.-]+(?:, )?)+)"
        lists = (re.findall(named, rest) for rest in self._calls(computation, "conditional"))
        return [re.findall(r"%([\w.-]+)", " ".join(reversed(each))) for each in lists]

    def _calls(self, computation, kind):
        return [rest for _, _, operation, rest in self.instructions(computation) if operation == kind]

    def cost(self, computation, passes=0, branch=0):
        """The kernels launched and the host's waits, if each loop of unknown length makes so many `passes`.

        The host reads each choice, here of this `branch`, and each test of such a loop.
        """
        total = np.array([len(self.kernels(computation)), 0])
        for choice in self.branches(computation):
            total += self.cost(choice[branch], passes, branch) + [0, 1]
        for test, body, known in self.loops(computation):
            total += (known or passes) * self.cost(body, passes, branch)
            total += 0 if known else (passes + 1) * np.array([len(self.kernels(test)), 1])
        return total

    def kernels(self, *computations):
        """The instructions in them that are launched, leaving out those of inner loops."""
        return [each for name in computations for each in self.instructions(name) if each[2] not in _NO_LAUNCH]

    def bytes_touched(self, *computations):
        """What their kernels read and write. The buffer of draws is updated in place, so only its new row counts."""
        shapes = {name: shape for each in computations for name, shape, *_ in self.instructions(each)}
        total = 0
        for name, shape, _, rest in self.kernels(*computations):
            sizes = sorted(map(_bytes, [shape, *map(shapes.get, re.findall(r"%([\w.-]+)", rest.partition(")")[0]))]))
            total += 2 * sum(sizes[:-2]) if "dynamic_update_slice" in name else sum(sizes)
        return total

    def draw_cost(self, passes=0, branch=0):
        """The `cost` of one draw of a chunk, with the test that leads to it."""
        (draws,) = self.loops(self.entry)
        kernels, waits = self.cost(draws.body, passes, branch).tolist()
        return kernels + len(self.kernels(draws.test)), waits + 1


def _bytes(shape):
    arrays = re.findall(r"(?:pred|[a-z]+(\d+))\[([\d,]*)\]", shape)
    return sum(int(bits or 8) // 8 * math.prod(map(int, filter(None, sizes.split(",")))) for bits, sizes in arrays)
