"""Maps, routes and right of way, for every source of traffic that has real roads.

A source reads its own format into a `LaneMap`, finds a way through it, and at each step hands an
`Observer` the ego and everybody else. The observer answers with the Scene.

lanes         lanes and their links, and which of them fit a pose
tracking      follows each road user from lane to lane, and gives the paths open to it
routing       the shortest way through the lanes
itinerary     a way as a Route, with the stretch that each lane takes up
surface       the paved area: whether a car is on it, and how far it reaches beside a route
stop_lines    lights and stop signs along a route
right_of_way  who gives way where two lanes meet
junctions     those places along a route, and who is approaching them
observer      all of that as a Scene
"""
