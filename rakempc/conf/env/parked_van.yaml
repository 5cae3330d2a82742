# A pedestrian may walk out from behind a parked van.
defaults: [base_traffic]
name: parked_van
story: parked_van
