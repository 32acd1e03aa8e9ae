"""The core of an xApp: counters in, ratios out. It needs only ONNX Runtime and numpy.

Make its file with `ranslice export`. It has not met a real base station.
Usage: python xapp.py controller.onnx < counters.jsonl, with one JSON list for each period.
"""

import json
import sys

import numpy as np
import onnxruntime

# Each input's counter, and the factor from the counter's unit to the input's.
COUNTERS = {
    "prb_utilisation": ("RRU.PrbUsedDl", 1),  # PRBs, divided by the cell's below
    "served_mbit": ("DRB.RlcSduTransmittedVolumeDL", 1e-3),  # kbit
    "user_throughput_mbps": ("DRB.UEThpDl", 1e-3),  # kbit/s
    "active_users": ("DRB.MeanActiveUeDl", 1),
}


class XApp:
    def __init__(self, path):
        self.session = onnxruntime.InferenceSession(path)
        about = self.session.get_modelmeta().custom_metadata_map
        self.period_s, self.slices = json.loads(about["period_s"]), json.loads(about["slices"])
        self.prbs = {cell["name"]: cell["prbs"] for cell in json.loads(about["cells"])}
        self.rows = {(own["cell"], own["sst"], own["sd"]): n for n, own in enumerate(self.slices)}
        if len(self.rows) < len(self.slices) or not all(self.prbs.values()):
            raise ValueError("The scenario needs prbs, and an sst and sd that tell slices apart.")
        self.shapes = {own.name: own.shape for own in self.session.get_inputs()}
        self.memory = np.zeros(self.shapes.pop("memory"), np.float32)

    def decide(self, measurements):
        """From a period's counters for each cell and S-NSSAI, to an RRMPolicyRatio for each.

        An input with no standard counter is looked up by its own name. The file fills in for NaN.
        """
        inputs = {name: np.full(shape, np.nan, np.float32) for name, shape in self.shapes.items()}
        for counters in measurements:
            row = self.rows.get((counters["cell"], counters["sst"], counters.get("sd")))
            for name in inputs if row is not None else ():
                counter, factor = COUNTERS.get(name, (name, 1))
                factor /= self.prbs[counters["cell"]] if name == "prb_utilisation" else 1
                inputs[name][row] = np.array(counters.get(counter), float) * factor
        least, most, self.memory = self.session.run(None, inputs | {"memory": self.memory})
        return [
            {
                "cell": own["cell"],
                "resourceType": "PRB",
                "rRMPolicyMemberList": [{"snssai": {"sst": own["sst"], "sd": own["sd"]}}],
                "rRMPolicyDedicatedRatio": int(np.ceil(own["dedicated_ratio"])),
                "rRMPolicyMinRatio": int(low),
                "rRMPolicyMaxRatio": int(high),
            }
            for own, low, high in zip(self.slices, least, most, strict=True)
        ]


if __name__ == "__main__":
    xapp = XApp(sys.argv[1])
    for line in sys.stdin:
        print(json.dumps(xapp.decide(json.loads(line))), flush=True)
