"""All the compiled functions of this package. Importing this loads Numba."""

from gpubsm._search.cover.dominance_loops import DROP_NESTED
from gpubsm._search.cover.node_loops import EXPLORE_COVERS
from gpubsm._search.cover.program_loops import COMPLETE
from gpubsm._search.cover.weighting_loops import WALK

COVER_LOOPS = (EXPLORE_COVERS, WALK, COMPLETE, DROP_NESTED)
