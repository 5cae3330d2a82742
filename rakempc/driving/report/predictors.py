"""The table of each point's predictor and its scores."""

from rakempc.driving.metrics import OF_THE_PREDICTOR
from rakempc.experiments.analysis.statistics import summary
from rakempc.experiments.data.results import Run
from rakempc.experiments.report.exhibits import Table
from rakempc.experiments.report.tables import Grid, estimate

_NOTE = (
    "Once a second, the futures of each moving road user in sight are compared with where it was "
    "1, 2 and 3 seconds later. The errors are mean distances. The last two columns are of "
    "calibration: how sure the predictor was of its likeliest future, against whether that came "
    "true. An overconfidence of zero is right on average. Each predictor is scored on the episodes "
    "that its own policy drove."
)


def predictors(run: Run) -> Table:
    """Without the points that predicted nobody."""
    metrics = OF_THE_PREDICTOR
    cells: dict[str, list[tuple[str, str]]] = {}
    scores = summary(run, [metric.name for metric in metrics])
    for row in scores.to_pylist():
        if row["n"]:
            point = row["point"]
            name = run.points[point]["config"]["policy"]["predictor"]["name"]
            own = cells.setdefault(point, [(point, ""), (name, "")])
            own.append(estimate(row, run.metrics[row["metric"]]))
    grid = Grid(["point", "predictor", *(m.heading for m in metrics)], list(cells.values()))
    return Table("predictors", "Predictors", grid, _NOTE, scores)
