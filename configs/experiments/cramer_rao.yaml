n: 5
df: 3.0
sizes: [10, 30, 100, 300, 1000]
trials: 500
