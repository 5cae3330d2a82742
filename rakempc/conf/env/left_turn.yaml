# An unprotected left turn, where the oncoming driver may give way or hurry.
defaults: [base_traffic]
name: left_turn
story: left_turn
