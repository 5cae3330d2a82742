"""Motion forecasting scenarios of Argoverse 2."""
