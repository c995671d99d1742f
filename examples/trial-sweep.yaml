# edgesplit trial run examples/trial-sweep.yaml --out sweep-out
version: 1
name: A narrower wire
scenario: trial-learning-fleet.yaml
repetitions: 4
warmUpS: 0
steps: 20
job: { learningRate: 0.01, evaluateEverySteps: 10 }
arms:
  - { name: split, placement: split }
sweep: { field: job.wireBits, values: [32, 16, 8] }
