# The fleet that `edgesplit demo` emulates. Copy it, and run yours with `edgesplit demo --scenario FILE`.
# The figures are rough likenesses of the named hardware, not measurements.
version: 1
costModel: queued
weights: { delay: 1, energy: 1, stability: 0.5 }
model: { layers: 6, hidden: 1024, bytesPerValue: 2, headLayers: 0.5 }
# Measured on the model that the demo trains: edgesplit stability --model demo --share server --json
stability:
  model: demo
  byCut:
    - { layers: 1, value: 0.0426 }
    - { layers: 2, value: 0.0514 }
    - { layers: 3, value: 0.0620 }
    - { layers: 4, value: 0.0677 }
    - { layers: 5, value: 0.0697 }

servers:
  - id: library # like a T4
    cores: 2560
    flopsPerCycle: 0.6
    kappa: 1.1e-26
    idlePowerW: 27
    clockLevelsHz: [300e6, 585e6, 795e6, 1005e6, 1200e6, 1395e6, 1590e6]
    bandwidthHz: 20e6
    txPowerW: 1
  - id: station # like a capped L4, on a narrower band
    cores: 7424
    flopsPerCycle: 0.25
    kappa: 6.6e-27
    idlePowerW: 28
    powerCapW: 65
    clockLevelsHz: [210e6, 735e6, 990e6, 1260e6, 1515e6, 1785e6, 2040e6]
    bandwidthHz: 15e6
    txPowerW: 1
  - id: workshop # like an AGX Orin
    cores: 2048
    flopsPerCycle: 0.7
    kappa: 1.7e-26
    idlePowerW: 12
    clockLevelsHz: [306e6, 510e6, 714e6, 918e6, 1122e6, 1300e6]
    bandwidthHz: 20e6
    txPowerW: 1

devices:
  - id: orin-kiosk # fast and frugal, so it keeps most of the model
    cores: 1024
    flopsPerCycle: 1.5
    kappa: 8e-27
    idlePowerW: 4.8
    clockLevelsHz: [306e6, 408e6, 510e6, 612e6, 816e6, 1020e6]
    maxTxPowerW: 0.2
    batch: 1
    tokens: 384
    samples: 9000
    gainsDb: { library: -78, station: -96, workshop: -99 }
  - id: xavier-robot # drives from the workshop to the library and back
    cores: 384
    flopsPerCycle: 1.5
    kappa: 8.6e-27
    idlePowerW: 3.5
    clockLevelsHz: [204e6, 408e6, 599e6, 803e6, 1007e6, 1109e6]
    maxTxPowerW: 0.2
    batch: 1
    tokens: 384
    samples: 3000
    gainsDb: { library: -106, station: -100, workshop: -76 }
    emulation:
      route:
        - { atS: 0, gainsDb: { library: -106, station: -100, workshop: -76 } }
        - { atS: 20, gainsDb: { library: -106, station: -100, workshop: -76 } }
        - { atS: 70, gainsDb: { library: -76, station: -102, workshop: -106 } }
        - { atS: 90, gainsDb: { library: -76, station: -102, workshop: -106 } }
        - { atS: 140, gainsDb: { library: -106, station: -100, workshop: -76 } }
  - id: phone-commuter # walks from the station to the workshop and back
    cores: 1536
    flopsPerCycle: 0.9
    kappa: 1.2e-26
    idlePowerW: 0.6
    clockLevelsHz: [220e6, 348e6, 475e6, 550e6, 680e6]
    maxTxPowerW: 0.2
    maxLayers: 3 # all that its memory holds
    batch: 1
    tokens: 384
    samples: 6000
    gainsDb: { library: -101, station: -79, workshop: -108 }
    emulation:
      route:
        - { atS: 0, gainsDb: { library: -101, station: -79, workshop: -108 } }
        - { atS: 40, gainsDb: { library: -101, station: -79, workshop: -108 } }
        - { atS: 100, gainsDb: { library: -104, station: -107, workshop: -80 } }
        - { atS: 160, gainsDb: { library: -101, station: -79, workshop: -108 } }
  - id: phone-cafe
    cores: 640
    flopsPerCycle: 1.1
    kappa: 2.2e-27
    idlePowerW: 0.4
    powerCapW: 4 # it must stay cool in the hand
    clockLevelsHz: [400e6, 670e6, 940e6, 1070e6, 1205e6, 1338e6]
    maxTxPowerW: 0.1
    minLayers: 2 # the lowest cut allowed
    batch: 1
    tokens: 384
    samples: 1200
    gainsDb: { library: -84, station: -88, workshop: -104 }
    emulation: { fadingDb: 2 }
  - id: nano-camera # slow, so it hands nearly everything over
    cores: 128
    flopsPerCycle: 1.6
    kappa: 7.4e-27
    idlePowerW: 1.5
    clockLevelsHz: [230e6, 384e6, 538e6, 691e6, 845e6, 922e6]
    maxTxPowerW: 0.1
    batch: 1
    tokens: 384
    samples: 2000
    gainsDb: { library: -97, station: -82, workshop: -95 }
  - id: pi-sensor
    cores: 4
    flopsPerCycle: 16
    kappa: 4e-28
    idlePowerW: 3
    clockLevelsHz: [1500e6, 1800e6, 2100e6, 2400e6]
    maxTxPowerW: 0.1
    batch: 1
    tokens: 384
    samples: 1500
    gainsDb: { library: -98, station: -102, workshop: -81 }
