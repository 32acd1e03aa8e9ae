"""The core of an xApp: counters in, ratios out. It needs only ONNX Runtime and numpy.

Make its file with `ranslice export`. It has not met a real base station.
Usage: python xapp.py controller.onnx [MCCMNC] < counters.jsonl, with a JSON list for each period.
"""

import json
import sys
import warnings

import numpy as np
import onnxruntime

# Each input's counter, and the factor from the counter's unit to the input's.
COUNTERS = {
    "prb_utilisation": ("RRU.PrbUsedDl", 1),  # PRBs, divided by the cell's below
    "served_mbit": ("DRB.RlcSduTransmittedVolumeDL", 1e-3),  # kbit
    "user_throughput_mbps": ("DRB.UEThpDl", 1e-3),  # kbit/s
    "active_users": ("DRB.MeanActiveUeDl", 1),
}
NO_SD = 0xFFFFFF


def snssai(entry):
    """As TS 28.541 writes it, with an `sd` of six hexadecimal digits or none."""
    entry = entry.get("snssai", entry)
    sd = int(entry["sd"], 16) if isinstance(entry.get("sd"), str) else entry.get("sd")
    return {"sst": entry.get("sst")} | ({} if sd in (None, NO_SD) else {"sd": f"{sd:06X}"})


def label(entry):
    return entry["cell"], *snssai(entry).values()


class XApp:
    def __init__(self, path, plmn="00101"):
        self.session = onnxruntime.InferenceSession(path)
        about = self.session.get_modelmeta().custom_metadata_map
        self.period_s, self.slices = json.loads(about["period_s"]), json.loads(about["slices"])
        self.prbs = {cell["name"]: cell["prbs"] for cell in json.loads(about["cells"])}
        self.rows = {label(own): row for row, own in enumerate(self.slices)}
        is_labelled = all(own["sst"] is not None for own in self.slices)
        if len(self.rows) < len(self.slices) or not (is_labelled and all(self.prbs.values())):
            raise ValueError("The scenario needs prbs, and an sst and sd that tell slices apart.")
        self.shapes = {own.name: own.shape for own in self.session.get_inputs()}
        self.memory = np.zeros(self.shapes.pop("memory"), np.float32)
        self.plmn, self.fallback_s = (
            {"mcc": plmn[:3], "mnc": plmn[3:]},
            json.loads(about["fallback_s"]),
        )
        self.quiet_s, self.given = dict.fromkeys(self.prbs, 0), set()

    def decide(self, measurements):
        """From a period's counters for each cell and S-NSSAI, to an RRMPolicyRatio for each.

        An input with no standard counter is looked up by its own name. The file fills in for NaN.
        A slice with no row is idle, until its whole cell has sent none for `fallback_s`.
        """
        inputs = {name: np.full(shape, np.nan, np.float32) for name, shape in self.shapes.items()}
        heard, idle = {counters["cell"] for counters in measurements}, set(self.rows.values())
        self.quiet_s = {c: 0 if c in heard else s + self.period_s for c, s in self.quiet_s.items()}
        for counters in measurements:
            row = self.rows.get(label(counters))
            if row is None or counters.get("plmnId", self.plmn) != self.plmn:
                warnings.warn(f"Counters of {label(counters)} are of no known slice.", stacklevel=2)
                continue
            idle.discard(row)
            for name in inputs:
                counter, factor = COUNTERS.get(name, (name, 1))
                factor /= self.prbs[counters["cell"]] if name == "prb_utilisation" else 1
                inputs[name][row] = np.array(counters.get(counter), float) * factor
                self.given |= {name} if counter in counters else set()
        if measurements and (lacking := ", ".join(sorted(inputs.keys() - self.given))):
            advice = "Export it with --observed-reports that the base station has."
            warnings.warn(f"The file reads {lacking}, which never came. {advice}", stacklevel=2)
        for name in self.given:
            rows = [row for row in idle if self.quiet_s[self.slices[row]["cell"]] < self.fallback_s]
            inputs[name][rows] = 0
        least, most, self.memory = self.session.run(None, inputs | {"memory": self.memory})
        return [
            {
                "cell": own["cell"],
                "resourceType": "PRB_DL",
                "rRMPolicyMemberList": [{"plmnId": self.plmn, "snssai": snssai(own)}],
                "rRMPolicyDedicatedRatio": int(min(np.ceil(own["dedicated_ratio"]), low)),
                "rRMPolicyMinRatio": int(low),
                "rRMPolicyMaxRatio": int(high),
            }
            for own, low, high in zip(self.slices, least, most, strict=True)
        ]


if __name__ == "__main__":
    xapp = XApp(*sys.argv[1:])
    for line in sys.stdin:
        print(json.dumps(xapp.decide(json.loads(line))), flush=True)
