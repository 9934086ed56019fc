"""The shape of the tree. import-linter holds the order of the folders, but sees no circle through a parent."""

from collections import Counter, defaultdict
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from pathlib import Path

import grimp
import pytest

ROOT = Path(__file__).parents[1]
PACKAGES = ("ofc_backscatter", "sdr", "bd_firmware_model", "dsp")


def folder_of(module):
    return module if ROOT.joinpath(*module.split(".")).is_dir() else module.rpartition(".")[0]


def test_no_folder_holds_over_20_modules():
    sizes = Counter(path.parent for package in PACKAGES for path in (ROOT / package).rglob("*.py"))
    assert max(sizes.values()) <= 20, sizes.most_common(3)


def test_no_folders_import_each_other():
    graph, imports = grimp.build_graph(*PACKAGES, cache_dir=None), defaultdict(dict)
    for module in sorted(graph.modules):
        for imported in graph.find_modules_directly_imported_by(module):
            if folder_of(module) != folder_of(imported):
                imports[folder_of(module)][folder_of(imported)] = f"{module} imports {imported}"
    assert "dsp.waveform" in imports["dsp"]
    try:
        TopologicalSorter(imports).prepare()
    except CycleError as error:
        circle = error.args[1]
        pytest.fail("\n".join(imports[user][used] for used, user in pairwise(circle)))
