"""Small ROOT files in Delphes and NanoAOD layout, and a plain Runner to read them."""

import textwrap

import awkward as ak
import numpy as np
import uproot
from coffea import processor
from coffea.nanoevents import NanoEventsFactory

from conrad_coffea import Config, Execution, SkimProcessor, TreeSchema
from conrad_coffea.events.names import leaf_name
from conrad_coffea.execution.cache import Cache
from conrad_coffea.execution.work import Work
from conrad_coffea.inputs.reading import Reader
from conrad_coffea.steps.session import Analysis

DELPHES_LEAVES = {
    "Event": ("Number", "Weight"),
    "FatJet": ("PT", "Eta", "Phi", "Mass", "Tau"),
    "Photon": ("PT", "Eta", "Phi"),
    "Muon": ("PT", "Eta", "Phi", "Charge"),
    "MissingET": ("MET", "Phi"),
}
WHOLE_NUMBERS = ("Number", "Charge")


def jet(pt=800.0, eta=0.0, phi=0.0, mass=100.0, tau=(0.4, 0.2, 0.15, 0.12, 0.1)):
    return {"PT": pt, "Eta": eta, "Phi": phi, "Mass": mass, "Tau": list(tau)}


def photon(pt=800.0, eta=0.0, phi=3.0):
    return {"PT": pt, "Eta": eta, "Phi": phi}


def muon(pt, eta, phi, charge):
    return {"PT": pt, "Eta": eta, "Phi": phi, "Charge": charge}


def event(jets=None, met=900.0, met_phi=3.0, photons=(), muons=(), weight=1.0):
    """One event, which passes the default selection unless told otherwise."""
    return {
        "Event": [{"Number": 0, "Weight": weight}],
        "FatJet": [jet()] if jets is None else list(jets),
        "Photon": list(photons),
        "Muon": list(muons),
        "MissingET": [{"MET": met, "Phi": met_phi}],
    }


def branches_of(events):
    """A list of `event(...)` as Delphes branches: {"FatJet.PT": jagged array, ...}."""
    branches = {}
    for collection, leaves in DELPHES_LEAVES.items():
        counts = np.array([len(one[collection]) for one in events], dtype=np.int64)
        for leaf in leaves:
            dtype = np.int32 if leaf in WHOLE_NUMBERS else np.float32
            values = np.array([item[leaf] for one in events for item in one[collection]], dtype=dtype)
            branches[f"{collection}.{leaf}"] = ak.unflatten(values.reshape(-1, 5) if leaf == "Tau" else values, counts)
    return branches


def read_delphes(path, entry_stop=None):
    """Those of the usual branches that a Delphes file has, by bare uproot."""
    wanted = {f"{collection}.{leaf}" for collection, leaves in DELPHES_LEAVES.items() for leaf in leaves}
    with uproot.open({str(path): "Delphes"}) as tree:
        found = {leaf_name(branch.name): branch for branch in tree.itervalues(recursive=True)}
        return {name: branch.array(entry_stop=entry_stop) for name, branch in found.items() if name in wanted}


def write_tree(path, tree, branches, separator, counter_name):
    """Lists that share a prefix share a counter branch."""
    data, lists = {}, {}
    for name, array in branches.items():
        collection, _, leaf = name.partition(separator)
        if leaf and array.ndim > 1:
            lists.setdefault(collection, {})[leaf] = array
        else:
            data[name] = ak.Array(array)
    data |= {name: ak.to_packed(ak.zip(leaves, depth_limit=2)) for name, leaves in lists.items()}
    with uproot.recreate(path) as file:
        types = {name: array.type.content for name, array in data.items()}
        file.mktree(tree, types, counter_name=counter_name, field_name=lambda outer, inner: outer + separator + inner)
        if len(next(iter(data.values()))):
            file[tree].extend(data)
    return path


def write_delphes(path, branches, tree="Delphes"):
    """Write branches, or a list of `event(...)`."""
    branches = branches_of(branches) if isinstance(branches, list) else branches
    return write_tree(path, tree, branches, ".", lambda name: f"{name}_size")


def write_nanoaod(path, branches, tree="Events"):
    """Write NanoAOD branches, or a list of `event(...)`."""
    branches = as_nanoaod(branches_of(branches)) if isinstance(branches, list) else branches
    return write_tree(path, tree, branches, "_", lambda name: f"n{name}")


def rewrite_delphes(source, destination, *, rows=None, weights=None, changes=None, entry_stop=None):
    """Copy a Delphes file's usual branches.

    `rows` (a mask, indices or a slice) picks events first. `weights` is one number, or one for each event kept.
    `changes` maps a branch such as "FatJet.Mass" to a function of its array, or to None to leave it out.
    """
    branches = read_delphes(source, entry_stop)
    if rows is not None:
        branches = {name: array[rows] for name, array in branches.items()}
    if weights is not None:
        column = np.full(len(branches["MissingET.MET"]), weights, dtype=np.float32)
        branches["Event.Weight"] = ak.unflatten(column, np.ones(len(column), dtype=np.int64))
    for name, change in (changes or {}).items():
        if change is None:
            del branches[name]
        else:
            branches[name] = change(branches[name])
    return write_delphes(destination, branches)


def as_nanoaod(delphes, met="PuppiMET"):
    """The same events under NanoAOD's names, with every ID, trigger and filter passed."""
    length = len(delphes["MissingET.MET"])
    branches = {
        "run": np.ones(length, np.uint32),
        "luminosityBlock": np.ones(length, np.uint32),
        "event": np.arange(length, dtype=np.uint64),
        "genWeight": delphes["Event.Weight"][:, 0],
        f"{met}_pt": delphes["MissingET.MET"][:, 0],
        f"{met}_phi": delphes["MissingET.Phi"][:, 0],
        **{f"FatJet_tau{n}": delphes["FatJet.Tau"][:, :, n - 1] for n in range(1, 5)},
    }
    for name in ("HLT_PFMETNoMu120_PFMHTNoMu120_IDTight", "HLT_Photon200", "Flag_goodVertices"):
        branches[name] = np.ones(length, bool)
    for name, array in delphes.items():
        collection, leaf = name.split(".")
        if collection in ("FatJet", "Photon", "Muon") and leaf != "Tau":
            branches[f"{collection}_{leaf.lower()}"] = array
    if "Photon_pt" in branches:
        branches["Photon_cutBased"] = ak.full_like(branches["Photon_pt"], 3, dtype=np.int32)
        branches["Photon_electronVeto"] = ak.ones_like(branches["Photon_pt"], dtype=bool)
    if "Muon_pt" in branches:
        branches["Muon_mass"] = ak.full_like(branches["Muon_pt"], 0.106)
        for level in ("loose", "medium", "tight"):
            branches[f"Muon_{level}Id"] = ak.ones_like(branches["Muon_pt"], dtype=bool)
    return branches


def delphes_to_nanoaod(source, destination, *, met="PuppiMET", entry_stop=None):
    return write_nanoaod(destination, as_nanoaod(read_delphes(source, entry_stop), met))


def run(instance, *paths, schema=TreeSchema, chunksize=100_000, **metadata):
    """A processor's output on files that each hold one Delphes or Events tree."""
    files = {}
    for path in map(str, paths):
        with uproot.open({path: None}) as file:
            files[path] = "Delphes" if "Delphes" in file else "Events"
    executor = processor.IterativeExecutor(status=False)
    runner = processor.Runner(executor, schema=schema, chunksize=chunksize, metadata_cache={})
    return runner({"sample": {"files": files, "metadata": metadata}}, instance)


def skim(*paths, config=None, **options):
    """The built-in processor's columns, as plain arrays, and its cut flow. `config` is a dict."""
    output = run(SkimProcessor(Config.model_validate(config or {})), *paths, **options)
    return {name: column.value for name, column in output["columns"].items()}, output["cutflow"]


def no_events(folder):
    """What the Runner makes of an empty Delphes file, where its version hands that to a processor."""
    files, metadata = {str(write_delphes(folder / "empty.root", [])): "Delphes"}, {"dataset": "sample"}
    return NanoEventsFactory.from_root(files, schemaclass=TreeSchema, metadata=metadata, mode="virtual").events()


def dataset(*paths, **metadata):
    return {"files": list(map(str, paths)), "metadata": metadata}


def read(datasets, folder, config=None, processor=None, *, blind=False, training=True, **execution):
    """What a command reads, with nothing drawn or written. `processor` is a path, or the body of `process`."""
    if isinstance(processor, str):
        head = "from coffea.processor import ProcessorABC\nfrom conrad_coffea import *\nimport awkward as ak\n"
        body = f"class Mine(ProcessorABC):\n    def process(self, events):\n{textwrap.indent(processor, ' ' * 8)}\n"
        processor = folder / "mine.py"
        processor.write_text(head + body)
    analysis = Analysis.load(datasets, config, processor=processor, needs=())
    how, work = Execution(executor="iterative", **execution), Work(cache=Cache(folder / "cache"))
    return Reader(
        analysis.fileset, analysis.tables, analysis.config, analysis.processor, how, work, blind, training
    ).read()


def rows(sample, variation="nominal"):
    parts = [sample.load(chunk)[variation] for chunk in sample.chunks]
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
