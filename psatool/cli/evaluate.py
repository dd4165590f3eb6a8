import json
from pathlib import Path
from typing import Annotated

import typer

from psatool.cli import common
from psatool.errors import FileError


def evaluate(
    results: Annotated[Path, typer.Argument(metavar="OUT", help="From locate or correct.")],
    truth: Annotated[Path, typer.Option(metavar="EVENTS", help="The events, with /truth.")],
    as_json: common.Json = False,
) -> None:
    """Compare results with the truth."""
    from psatool.cli.scoreboard import print_scores
    from psatool.evaluate.scores import score
    from psatool.io.hdf5 import about
    from psatool.io.tables import read_results, read_truth

    events, hits = read_results(results)
    true_hits, rows = read_truth(truth)
    if rows not in (None, len(events["status"])):
        raise FileError(
            truth,
            f"it holds {rows} events but {results} holds {len(events['status'])}; "
            "give the events that the results were made from",
        )
    with about(truth):
        scores = score(events, hits, true_hits)
    if as_json:
        print(json.dumps(scores, indent=2))
    else:
        print_scores(scores)
