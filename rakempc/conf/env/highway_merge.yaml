# highway-env's merge, at the top of the speed range that it rewards.
defaults: [base_highway]
name: highway_merge
scenario: merge-v0
speed_limit: 30.0
