"""Find the rows of a labelled library that are nearest to each event, in its one tree."""

from psatool.core.arrays import Array
from psatool.kernels.runtime import simd
from psatool.kernels.runtime.jit import kernel
from psatool.kernels.runtime.simd import LANES
from psatool.kernels.search.tree import UNUSED, Beam, Tree, best_lane, descend

NEAREST, WITH_OTHER_LABELS = 4, 2  # the candidates that are kept of each kind


@kernel
def nearest_rows(
    tree: Tree,
    classes: Array,
    vectors: Array,
    settings: tuple[int, float, int],
    beam: Beam,
    rows: Array,
    figures: Array,
) -> None:
    """Fill `rows` (events, NEAREST + WITH_OTHER_LABELS), with -1 where there is none, and `figures`
    (events, the same, 2) with their R² less s.s and their Δ.

    The last rows have another of the `classes` than the first. `vectors` are each event's
    `Beam.event`, and `settings` are the order, the bound and the width of `descend`.
    """
    for event in range(vectors.shape[0]):
        for order in range(vectors.shape[1]):
            for k in range(0, vectors.shape[2], LANES):
                simd.store(beam.event, (order, k), simd.load(vectors, (event, order, k), LANES))
        count = descend(tree, 0, beam, settings[0], settings[1], settings[2])
        for rank in range(rows.shape[1]):
            for i in range(count if rank == NEAREST else 0):
                for lane in range(LANES):
                    if classes[tree.children[beam.nodes[i], lane]] == classes[rows[event, 0]]:
                        beam.scores[i, lane] = UNUSED
            i, lane = best_lane(beam.scores, count)
            exists = beam.scores[i, lane] < UNUSED / 2
            rows[event, rank] = tree.children[beam.nodes[i], lane] if exists else -1
            figures[event, rank, 0], figures[event, rank, 1] = (
                beam.scores[i, lane],
                beam.deltas[i, lane],
            )
            beam.scores[i, lane] = UNUSED
