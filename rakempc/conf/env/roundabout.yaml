# highway-env's roundabout, to the north exit.
defaults: [base_highway]
name: roundabout
scenario: roundabout-v0
destination: nxr
duration: 20.0
