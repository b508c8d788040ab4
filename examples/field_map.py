"""From a multi-echo scan to its field map and R2*, by way of BIDS files.

    python field_map.py meas.dat --sequence scan.seq

Without arguments it takes a simulated scan.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import nibabel
import numpy as np

import gpjc_stream as gpjc

arguments = sys.argv[1:]
if not arguments:
    settings = {"matrix": (1, 64, 64), "n_coils": 12, "acceleration": (1, 3), "n_echoes": 4, "tr_ms": 40}
    gpjc.simulate(**settings).save("simulated.h5", overwrite=True)
    arguments = ["simulated.h5"]

with tempfile.TemporaryDirectory() as folder:
    output = ["-o", f"{folder}/sub-01_MEGRE.nii", "--bids"]
    subprocess.run([sys.executable, "-m", "gpjc_stream", "recon", *arguments, *output], check=True)
    times, echoes = [], []
    for number in range(1, len(list(Path(folder).glob("*part-mag_MEGRE.nii"))) + 1):
        stem = f"{folder}/sub-01_echo-{number}_part"
        magnitude, phase = (nibabel.load(f"{stem}-{part}_MEGRE.nii", mmap=False) for part in ("mag", "phase"))
        times.append(json.loads(Path(f"{stem}-mag_MEGRE.json").read_text())["EchoTime"])
        echoes.append(magnitude.get_fdata() * np.exp(1j * phase.get_fdata()))
times, echoes = np.array(times), np.stack(echoes, axis=-1)  # seconds; (x, y, z, echo)
tissue = abs(echoes[..., 0]) > 0.15 * np.percentile(abs(echoes[..., 0]), 99)

# The logarithm of each echo over the one before is (2 pi i field - R2*) times their distance. That needs no
# unwrapping while the field turns less than half a cycle between them. Weak echoes count for less.
before, after = echoes[tissue][:, :-1], echoes[tissue][:, 1:]
rates = np.average(np.log(after / before) / np.diff(times), axis=1, weights=abs(before * after))
field_hz, r2star = np.zeros((2, *tissue.shape), np.float32)
field_hz[tissue], r2star[tissue] = rates.imag / (2 * np.pi), -rates.real
for name, values in (("field_hz", field_hz), ("r2star", r2star)):
    nibabel.save(nibabel.Nifti1Image(values, magnitude.affine), f"{name}.nii.gz")
print(f"median R2* {np.median(r2star[tissue]):.1f} /s")

figure, panels = plt.subplots(1, 3, figsize=(11, 3.2), layout="constrained")
reach = np.percentile(abs(field_hz[tissue]), 99)
shown = {
    f"magnitude at {1e3 * times[0]:g} ms": (abs(echoes[..., 0]), "gray", (0, None)),
    "field (Hz)": (np.where(tissue, field_hz, np.nan), "RdBu_r", (-reach, reach)),
    "R2* (1/s)": (np.where(tissue, r2star, np.nan), "viridis", (0, 2 * np.median(r2star[tissue]))),
}
for panel, (title, (values, colours, limits)) in zip(panels, shown.items(), strict=True):
    figure.colorbar(panel.imshow(values[:, :, values.shape[2] // 2].T, colours, clim=limits))
    panel.set(title=title, xticks=[], yticks=[])
figure.savefig("field_map.png", dpi=70)
