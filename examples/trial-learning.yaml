# edgesplit trial run examples/trial-learning.yaml --out learning-out
# docs/reference/trial-file.md explains every field.
version: 1
name: Target loss on a mixed fleet
description: >-
  Five devices and two servers really train a small model, from a fresh adapter in every run, until their mean held-out
  loss is down to the target.
scenario: trial-learning-fleet.yaml

repetitions: 4
warmUpS: 0
untilLoss: 3.9
lengthS: 20 # a run that takes longer has not reached the target
job: { learningRate: 0.01, evaluateEverySteps: 8 }

# The first arm is compared with each of the others.
arms:
  - { name: optimal }
  - { name: paper, method: paper }
  - { name: unmanaged, method: unmanaged }
  - { name: local-only, placement: local }
  - { name: server-only, placement: server }
  - { name: split-only, placement: split }
  - { name: balanced, method: ./method-balanced.mjs }
