# A rule-based IDM and MOBIL driver.
defaults: [base_policy]
name: idm
kind: idm
