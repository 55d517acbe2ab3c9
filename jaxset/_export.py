"""Let `jax.export` serialise functions that take or return the library's pytrees.

The names and the JSON here are a stored format.
"""

import importlib
import json
from collections.abc import Callable
from typing import Any

import jax.export
import numpy as np

from jaxset._adapters import FeasibleState, Projection
from jaxset._mesh.mesh import Mesh
from jaxset._mesh.topology import Lattice
from jaxset._regions.pieces import Pieces
from jaxset._regions.polyhedron import Polyhedron, _Spelling
from jaxset._regions.solid import Solid
from jaxset._regions.sparse import Sparse
from jaxset._solution import Active, Duals, Solution, Stats
from jaxset._sparse.pattern import Pattern


def _register(kind: type, write: Callable[[Any], Any], read: Callable[[Any], Any]) -> None:
    jax.export.register_pytree_node_serialization(
        kind,
        serialized_name=f"jaxset.{kind.__name__}",
        serialize_auxdata=lambda static: json.dumps(
            write(static), default=lambda a: a.item()
        ).encode(),
        deserialize_auxdata=lambda text: read(json.loads(text)),
    )


for _kind in (Active, Duals, FeasibleState, Lattice, Projection, Stats):
    jax.export.register_namedtuple_serialization(_kind, serialized_name=f"jaxset.{_kind.__name__}")
for _dataclass in (Mesh, Pieces, Solid, Solution):
    _register(_dataclass, list, tuple)
_register(
    Polyhedron,
    lambda spelling: list(map(sorted, spelling)),
    lambda names: _Spelling(*map(frozenset, names)),
)
_register(
    Sparse,
    lambda pattern: [pattern.rows.tolist(), pattern.columns.tolist(), pattern.shape],
    lambda fields: Pattern(*fields),
)

if jax.__version_info__ < (0, 10):
    # These releases load LAPACK only when they lower a call of it, so a stored export would crash.
    importlib.import_module("jaxlib.lapack").prepare_lapack_call("potrf_ffi", np.dtype("float32"))
