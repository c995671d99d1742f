# A check of the method: two arms that are the same should not come out as different.
version: 1
name: Identical arms
scenario: trial-learning-fleet.yaml
repetitions: 8
warmUpS: 0
untilLoss: 4.2
lengthS: 12
job: { learningRate: 0.01, evaluateEverySteps: 5, checkpointEverySteps: 100 }
arms:
  - name: optimal
  - name: optimal again
