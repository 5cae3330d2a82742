# For rare collisions: a story is drawn more often where a pilot found them, and weighted back.
defaults: [base_sampling]
name: importance
