# A tolerance of 1e-4 within an iteration budget.
defaults: [base_solver]
name: realtime
