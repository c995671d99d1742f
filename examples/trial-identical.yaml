# A check of the method: two arms that are the same should not come out as different.
version: 1
name: Identical arms
scenario: trial-learning-fleet.yaml
repetitions: 8
warmUpS: 0
untilLoss: 3.9
lengthS: 20
job: { learningRate: 0.01, evaluateEverySteps: 8 }
arms:
  - name: optimal
  - name: optimal again
