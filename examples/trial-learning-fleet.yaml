# An invented fleet for trial-learning.yaml. Every device allows every placement, so that local-only and server-only can
# be compared. The servers are too small to carry everyone at speed, and the phones too slow to train well alone.
version: 1
costModel: queued
model: { layers: 6, hidden: 512, bytesPerValue: 2, headLayers: 1 }
weights: { delay: 1, energy: 1, stability: 0 }

servers:
  - id: rack
    cores: 256
    flopsPerCycle: 0.6
    clockLevelsHz: [600e6, 800e6, 1000e6, 1200e6, 1400e6]
    kappa: 1.2e-26
    idlePowerW: 12
    bandwidthHz: 5e6
    txPowerW: 1
  - id: cabinet
    cores: 128
    flopsPerCycle: 0.6
    clockLevelsHz: [500e6, 700e6, 900e6, 1100e6]
    kappa: 6e-27
    idlePowerW: 5
    bandwidthHz: 5e6
    txPowerW: 1

devices:
  - &phone
    id: phone-1
    placements: [split, local, server]
    cores: 8
    flopsPerCycle: 1.5
    clockLevelsHz: [600e6, 1000e6, 1400e6, 1800e6, 2200e6]
    kappa: 4e-28
    idlePowerW: 0.5
    maxTxPowerW: 0.2
    batch: 1
    tokens: 64
    samples: 2000
    gainsDb: { rack: -106, cabinet: -96 }
  - { <<: *phone, id: phone-2, gainsDb: { rack: -104, cabinet: -99 } }
  - { <<: *phone, id: phone-3, gainsDb: { rack: -97, cabinet: -108 } }
  - <<: *phone
    id: tablet
    flopsPerCycle: 2.5
    kappa: 6e-28
    idlePowerW: 0.8
    gainsDb: { rack: -103, cabinet: -105 }
  - <<: *phone
    id: board
    cores: 128
    flopsPerCycle: 0.6
    clockLevelsHz: [300e6, 500e6, 700e6, 900e6]
    kappa: 6e-27
    idlePowerW: 2
    gainsDb: { rack: -102, cabinet: -110 }
