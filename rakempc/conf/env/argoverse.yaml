# Argoverse 2 motion forecasting scenarios: set env.path.
defaults: [base_argoverse]
name: argoverse
