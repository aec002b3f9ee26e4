means: 10000
points: 27
radius: 1.047  # pi / 3
