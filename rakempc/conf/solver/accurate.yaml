# A tolerance of 1e-8.
defaults: [base_solver]
name: accurate
tolerance: 1.0e-8
max_iterations: 500
refinement: 2
