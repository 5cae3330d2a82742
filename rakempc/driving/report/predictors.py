"""The table of each point's predictor and its scores."""

from rakempc.driving.metrics import OF_THE_PREDICTOR
from rakempc.experiments.analysis.statistics import summary
from rakempc.experiments.data.results import Run
from rakempc.experiments.report.tables import Grid, estimate


def predictors(run: Run) -> Grid:
    """Without the points that predicted nobody."""
    metrics = [metric for metric in OF_THE_PREDICTOR if metric.name in run.metrics]
    cells: dict[str, list[tuple[str, str]]] = {}
    for row in summary(run, [metric.name for metric in metrics]).to_pylist() if metrics else ():
        if row["n"]:
            point = row["point"]
            name = run.points[point]["config"]["policy"]["predictor"]["name"]
            own = cells.setdefault(point, [(point, ""), (name, "")])
            own.append(estimate(row, run.metrics[row["metric"]]))
    return Grid(["point", "predictor", *(m.heading for m in metrics)], list(cells.values()))
