"""The one place where XLA's options are chosen. They apply on a CPU; docs/clusters.md says why a GPU gets none."""

from typing import Any

import jaxlib.version

Options = dict[str, Any]

TINY = 256
"""The most elements in the largest array of a chain that counts as tiny."""

_SUMS_ARE_RIGHT = jaxlib.version.__version_info__ >= (0, 11, 2)
REQUIRED: Options = (
    {} if _SUMS_ARE_RIGHT else {"xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"}
)
"""For every program. Before 0.11.2, YNNPACK could fuse a product with a sum over 16,384 rows into a wrong result.

That is https://github.com/jax-ml/jax/issues/39103. All the options below change only speed and rounding.
"""

_NO_PARTS = "cpu-parallel-task-assigner"  # it splits even a short gather among threads, if that reads a long array
LARGE_ARRAYS: Options = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_multi_thread_eigen": False,
    "xla_disable_hlo_passes": _NO_PARTS,
}
"""For any long loop. The cores go to separate tiles of chains, not to parts of one operation."""
NO_LIBRARY: Options = {"xla_cpu_experimental_ynn_fusion_type": ""}
SMALL_ARRAYS = LARGE_ARRAYS | NO_LIBRARY
"""For loops over small arrays, where calls to the YNNPACK library cost more than they save."""
# Where XLA still has it, the older code generator is quicker, and as good for tiny arrays.
_QUICK_EMITTERS: Options = {"xla_cpu_use_fusion_emitters": False}
RUN_ONCE = _QUICK_EMITTERS | {"xla_backend_optimization_level": 0}
"""For programs that take longer to compile than to run."""


def for_tiles(width: int) -> Options:
    """For tiles of this many chains."""
    return LARGE_ARRAYS if width == 1 else SMALL_ARRAYS


def for_chunk(width: int, largest_array: int, *, leapfrog: bool) -> Options:
    """For the loop of `sample`. Since they can change rounding, they never depend on a run's length."""
    tiny = largest_array <= TINY
    options = for_tiles(width) | (_QUICK_EMITTERS if tiny else {})
    if not leapfrog or not tiny:
        return options
    # XLA would make one function of the whole loop, which suits scalar work but compiles on one core only.
    options |= {"xla_disable_hlo_passes": f"{_NO_PARTS},small-while-loop-hoisting"}
    # A few chains of a tiny model are done in a small part of the time that they take to compile.
    is_brief = 1 < width <= (16 if largest_array <= 16 else 8)
    return options | {"xla_backend_optimization_level": 1} if is_brief else options
