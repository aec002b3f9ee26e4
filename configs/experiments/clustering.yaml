clouds: 5
points: 30
radius: 0.1
trials: 30
restarts: [1, 10]
