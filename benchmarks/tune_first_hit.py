"""Choose the `Tolerances` of the first interaction's probabilities, on simulated events.

    python benchmarks/tune_first_hit.py BASIS

BASIS is that of `build-basis --crystal greta-a`. The score is the mean of -log of the probability
that the right hit got. It is lowest for probabilities that are both sharp and calibrated.
"""

import sys
from itertools import product

import numpy as np

import psatool
from psatool.evaluate.pairing import positions
from psatool.kernels.events.first_hit import Tolerances
from psatool.postprocess.doppler import best_hits, first_probability

SOURCE_MM = np.array([0.0, 0.0, -200.0])
LINES_KEV = (400, 800, 1332, 2600, 5000)


def main(basis_path):
    waveforms, truth = psatool.simulate("greta-a", 12_000, line_kev=LINES_KEV)
    basis = psatool.load_basis(basis_path)
    events, hits = psatool.locate(waveforms, basis, 10.0, baseline_subtracted=True)
    n_hits, first = events["n_hits"], positions(truth)[truth["order"] == 0]
    right = best_hits(n_hits, -np.linalg.norm(positions(hits) - first[hits["event"]], axis=1))
    scores = {}
    for values in product((0.03, 0.1, 0.2, 0.3), (0.7, 0.8, 0.9, 1.0), (0.003, 0.01, 0.03)):
        chances = first_probability(n_hits, hits, SOURCE_MM, Tolerances(*values))
        found = np.mean(best_hits(n_hits, chances) == right)
        scores[Tolerances(*values)] = -np.log(chances[right]).mean(), found
    for tolerances in [*sorted(scores, key=scores.get)[:6], Tolerances()]:
        print("{}: score {:.4f}, right {:.1%}".format(tolerances, *scores[tolerances]))


if __name__ == "__main__":
    main(sys.argv[1])
