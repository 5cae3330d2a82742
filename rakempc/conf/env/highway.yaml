# highway-env's three-lane highway.
defaults: [base_highway]
name: highway
scenario: highway-fast-v0
