#!/usr/bin/env python3
"""Each device takes its strongest server and its shallowest cut. Weak links get more of the band.

Try it: edgesplit plan examples/demo.yaml --method examples/method-strongest.py
"""

import json
import sys

scenario = json.load(sys.stdin)
servers = {server["id"]: server for server in scenario["servers"] if not server.get("drained")}
cells = {name: [] for name in servers}
for device in scenario["devices"]:
    pinned = device.get("pin", {}).get("server")
    usable = [name for name in device["gainsDb"] if name in servers and pinned in (None, name)]
    if usable:
        cells[max(usable, key=device["gainsDb"].get)].append(device)

devices = []
for name, cell in cells.items():
    total_loss_db = sum(-device["gainsDb"][name] for device in cell)
    for device in cell:
        layers = device.get("pin", {}).get("layers", device["minLayers"])
        band_hz = servers[name]["bandwidthHz"] * -device["gainsDb"][name] / total_loss_db
        devices.append({"id": device["id"], "server": name, "layers": layers, "bandwidthHz": band_hz})
json.dump({"servers": [{"id": name} for name in servers], "devices": devices}, sys.stdout)
