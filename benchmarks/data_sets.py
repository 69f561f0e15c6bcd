"""The benchmarks' data and outer folds. docs/benchmark-data.md says where each set comes from.

The public sets are too large to distribute. Those that are absent are named and left out. If a
whole suite is absent, bundled and simulated sets stand in for it.
"""

import functools
import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import simulated

from vdastat import datasets

FOLDER = (
    Path(os.environ.get("VDASTAT_SHARED", Path(__file__).resolve().parents[2] / "shared")) / "data"
)
BUNDLED = ["khan", "wine", "glass", "zoo", "lymphography"]


def file_of(name):
    return FOLDER / f"{name}.csv.gz"


@dataclass(frozen=True)
class Suite:
    """Iterating gives the names of the sets that can be run here."""

    names: tuple[str, ...]
    stand_ins: tuple[str, ...]

    @classmethod
    def of(cls, names, stand_ins="", folder=""):
        return cls(tuple(folder + name for name in names.split()), tuple(stand_ins.split()))

    @property
    def absent(self):
        return [name for name in self.names if name not in BUNDLED and not file_of(name).exists()]

    def __add__(self, other):
        return Suite(self.names + other.names, self.stand_ins + other.stand_ins)

    def __iter__(self):
        found = [name for name in self.names if name not in self.absent]
        if self.absent:
            _say_what_is_left_out(tuple(self.absent), () if found else self.stand_ins)
        return iter(found or self.stand_ins)


@functools.cache
def _say_what_is_left_out(absent, stand_ins):
    instead = f" Run instead: {', '.join(stand_ins)}." * bool(stand_ins)
    print(f"\nLeft out, as they are not in {FOLDER}: {', '.join(absent)}.{instead}")


CANCERS = Suite.of("leukemia colon prostate lymphoma srbct brain", "khan simulated_arrays")
WIDE = CANCERS + Suite.of("tox171 allmol shipp arcene")
SMALL = Suite.of("wine glass zoo vowel vehicle sonar")
TALL = Suite.of("zeisel cbmc isolet", "simulated_cells")
COUNTS = Suite.of(
    "cervical_mirna colon_tumour_16s crc_cms_rnaseq lung_nanostring lymph_node_umi uterus_mirna "
    "vaginal_nugent",
    "simulated_reads",
    "raw/",
)
INTENSITIES = Suite.of(
    "gastrectomy_metabolome gastric_nmr heart_proteome", "simulated_proteins", "raw/"
)
RAW = COUNTS + INTENSITIES
COLLECTIONS = Suite.of(
    "aml_subtypes breast_er crc_microbiome lung_cell_lines pbmc_10x_chemistry prostate_stage "
    "stemcells",
    "simulated_studies",
    "cohorts/",
)
RAW_COLLECTIONS = Suite.of(
    "alzheimer_csf breast_pam50_platforms tuberculosis_platforms",
    "simulated_platforms",
    "raw_cohorts/",
)
ORDERED = Suite.of("anes96 fair housing pbc", "simulated_grades", "tables/")
TABLES = ORDERED + Suite.of("birthwt colon_recurrence pima titanic", "wine", "tables/")
LAYERED = Suite.of(
    "alzheimer_panel breast_metastasis breast_tcga covid_icu gastrectomy ibd_franzosa "
    "infant_diet labour_onset nki70",
    "simulated_layers",
    "blocks/",
)
RAW_LAYERS = {
    "blocks/gastrectomy": {"genus": "counts", "metabolite": "intensities"},
    "blocks/ibd_franzosa": {"species": "intensities", "metabolite": "intensities"},
    "blocks/infant_diet": {"genus": "counts", "metabolite": "intensities"},
    "simulated_layers": {"rna": "counts", "protein": "intensities"},
}


def options_for(name, data):
    """What a user would tell `vda` about this data."""
    options = {"cv_groups": "subject" if "subject" in data else None}
    if "study" in data:
        options |= {"study": "study", "normalize": "auto", "missing": "impute"}
    if name in RAW.names or name in RAW_COLLECTIONS.names:
        options["preprocess"] = "auto"
    if name in LAYERED.names:  # Its columns are named BLOCK:feature.
        features = data.columns.drop(["label", "subject"], errors="ignore")
        owners = features.str.split(":").str[0]
        blocks = {block: list(features[owners == block]) for block in owners.unique()}
        options |= {"blocks": blocks, "preprocess": RAW_LAYERS.get(name), "missing": "impute"}
    return options


def read_frame(name, with_subjects=False):
    """The class is the column `label`. A collection also has `study`."""
    if file_of(name).exists():
        frame = pd.read_csv(file_of(name))
        return frame.drop(columns=[] if with_subjects else "subject", errors="ignore").copy()
    if name in BUNDLED:
        frame = datasets.load(name)
        return frame.rename(columns={frame.columns[0]: "label"})
    return simulated.STAND_INS[name]()


@functools.cache
def read_matrix(name):
    frame = read_frame(name)
    codes = pd.factorize(frame.pop("label"), sort=True)[0]
    return np.asfortranarray(pd.get_dummies(frame).to_numpy(float)), codes


def read_subtypes():
    """The 48 subtypes of zeisel's cells; None if they are not here."""
    if not (file := FOLDER / "zeisel_subtypes.csv").exists() or not file_of("zeisel").exists():
        _say_what_is_left_out(("zeisel's subtypes",), ())
        return None
    return pd.read_csv(file)["label"]


def outer_folds(name):
    """The (train, test) rows of each partition in the set's file of folds, if it has one.

    Otherwise there is one seeded partition into three, which keeps a subject's rows together.
    """
    if (file := FOLDER / "folds" / f"{Path(name).name}.csv").exists():
        return [
            (np.flatnonzero(labels != fold), np.flatnonzero(labels == fold))
            for _, labels in pd.read_csv(file).items()
            for fold in np.sort(labels.unique())
        ]
    from sklearn.model_selection import StratifiedGroupKFold, StratifiedKFold

    subjects = pd.read_csv(file_of(name)).get("subject") if file_of(name).exists() else None
    splitter = StratifiedKFold if subjects is None else StratifiedGroupKFold
    return list(splitter(3, shuffle=True, random_state=0).split(*read_matrix(name), subjects))


def rows_to_time(name):
    """All the rows; of a tall set, the training rows of its first fold."""
    x, codes = read_matrix(name)
    rows = outer_folds(name)[0][0] if name in TALL.names else slice(None)
    return np.asfortranarray(x[rows]), codes[rows]
