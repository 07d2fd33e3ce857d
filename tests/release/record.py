"""Record what a release stores and answers, for the tests here to hold later ones to.

Run it with the released checkout first on the path, into a new folder:

    PYTHONPATH=RELEASED_CHECKOUT python tests/release/record.py tests/release/vN

A folder is written once, by its release, and never again.
"""

import contextlib
import hashlib
import json
import re
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import torch

import torchsep as ts

if __name__ == "__main__":
    # Only now, so that torchsep is the release's and the modules below are this checkout's.
    sys.path.insert(0, str(Path(__file__).resolve().parents[2]))

from tests.release import cases, interface, layouts, problems, releases

# A prior and a controller make this a checkpoint of format version 2.
CONFIG = """\
model:
  solver: VAMP
  layers: 3
  options:
    prior: {class: ClusteredSpikes, options: {width: 4}}
  share_prior: false
  adaptive: true
  loss: all
data:
  class_path: SparseData
  init_args: {observations: 8, sources: 12, activity: 0.2, batch_size: 8, steps_per_epoch: 5}
trainer:
  accelerator: cpu
  max_epochs: 1
  enable_progress_bar: false
"""


@contextlib.contextmanager
def scratch_folder():
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        yield


def write_json(path, entries):
    lines = [f" {json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items()]
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def build(name, **more):
    kind, options, _ = cases.SOLVERS[name]
    if "prior" in options:
        prior, settings = options["prior"]
        options = options | {"prior": getattr(ts.priors, prior)(**settings)}
    return getattr(ts, kind)(**options | more)


def as_if_trained(net):
    for name, parameter in net.named_parameters():
        # A controller sums many weights, and would otherwise raise thresholds above every source.
        parameter.data += (0.01 if "controller" in name else 0.05) * torch.randn_like(parameter)
    return net


def ways(name):
    """The solver in each way in which it is stored."""
    if name not in cases.NEVER_CLASSICAL:
        yield "classical", build(name)
    if name == "exhaustive-map":
        return
    yield "fixed", build(name, max_iter=cases.FIXED_STEPS.get(name, 5), tol=0)
    layers = cases.LAYERS.get(name, 3)
    yield "unrolled", as_if_trained(build(name).unroll(layers))
    for way, (options, names) in cases.UNROLLINGS.items():
        if name in names:
            yield way, as_if_trained(build(name).unroll(layers, **options))


def record_solvers(folder):
    """Store the solvers, and return every case that is to be answered."""
    (folder / "solvers").mkdir()
    torch.manual_seed(0)
    listed = ["training/checkpoint/small", "separate/default/panned"]
    for name, (*_, small) in cases.SOLVERS.items():
        for way, solver in ways(name):
            stem = f"{name}-{way}"
            ts.save(solver, folder / "solvers" / f"{stem}.safetensors")
            listed += [f"solvers/{stem}/{p}" for p in small + cases.LARGE_CASES.get(stem, [])]
    return listed + [f"pretrained/{n}/{p}" for n, asked in cases.SHIPPED.items() for p in asked]


def record_answers(folder, listed):
    stored = {}
    for problem, (arguments, truth) in problems.draw_small_problems().items():
        stored |= {f"input/{problem}/{place}": given for place, given in enumerate(arguments)}
        stored[f"truth/{problem}"] = truth
    np.savez(folder / "answers.npz", **stored)
    for case in listed:
        value = releases.present_answer(folder, case)
        if not problems.is_large(case.split("/")[2]):
            stored[f"output/{case}"] = value
        elif releases.is_classical(case):
            stored[f"cost/{case}"] = releases.objective_of(folder, case).cost(value)
        else:
            stored[f"output/{case}"] = problems.folded(value)
    np.savez_compressed(folder / "answers.npz", **stored)


def record_commands(folder):
    """The files' layouts, a checkpoint after one epoch, and the weights after a second."""
    found = {}
    for run in layouts.RUNS:
        with scratch_folder():
            found[run] = layouts.separate(run)
    write_json(folder / "separate.json", found)
    (folder / "training.yaml").write_text(CONFIG)
    with scratch_folder():
        shutil.copy(folder / "training.yaml", ".")
        write_json(folder / "fit.json", layouts.fit_and_export("training.yaml"))
        resume = "fit --config training.yaml --ckpt_path last --trainer.max_epochs 2"
        interface.printed(*resume.split())
        shutil.copy("runs/version_1/weights.safetensors", folder / "resumed.safetensors")
        checkpoint = torch.load("runs/version_0/last.ckpt", weights_only=True)
        torch.save(without_folder(checkpoint, f"{Path.cwd()}/"), folder / "training.ckpt")


def without_folder(value, folder):
    """Lightning's callbacks store absolute paths, which mean nothing elsewhere."""
    if type(value) is dict:
        return {without_folder(k, folder): without_folder(v, folder) for k, v in value.items()}
    return value.replace(folder, "") if isinstance(value, str) else value


def record_interface(folder, root):
    (folder / "manual").mkdir()
    for page in (root / "README.md", *root.glob("docs/*.md")):
        if snippets := re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL):
            (folder / "manual" / f"{page.stem}.txt").write_text("\n".join(snippets), "utf-8")
    shutil.copytree(root / "configs", folder / "configs")
    digests = {
        path.stem: hashlib.sha256(path.read_bytes()).hexdigest()
        for path in sorted(root.glob("checkpoints/*.safetensors"))
    }
    assert digests.keys() == cases.SHIPPED.keys(), "give every shipped network a problem"
    write_json(folder / "pretrained.json", digests)
    write_json(folder / "signatures.json", interface.signatures(root))
    write_json(folder / "fields.json", interface.fields(root))
    write_json(folder / "codes.json", interface.codes())
    write_json(folder / "imports.json", interface.imports(root))
    write_json(folder / "flags.json", {c: interface.flags(c) for c in interface.COMMANDS})


def record(folder):
    folder.mkdir()
    record_interface(folder, Path(ts.__file__).parents[1])
    record_commands(folder)
    record_answers(folder, record_solvers(folder))


if __name__ == "__main__":
    target = Path(sys.argv.pop()).resolve()
    record(target)
