"""A `Model` from the sections of a model file, with the checks that span several fields."""

import re
from dataclasses import fields, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

import vdastat.kinds  # noqa: F401  (makes them known)
from vdastat.design.dataset import Omitted
from vdastat.design.groups import TermGroups
from vdastat.design.normalization import Normalization
from vdastat.design.response import Classes
from vdastat.design.terms import Design
from vdastat.geometry import Geometry
from vdastat.model.adaptation import Adaptation
from vdastat.model.model import Fingerprints, Model
from vdastat.model.setup import Sample, Setup, plan_for
from vdastat.search.candidates import Candidates, GroupUsage
from vdastat.search.kernel_basis import KernelBasis
from vdastat.search.panels import PanelRequest
from vdastat.selection.decision import Rule
from vdastat.selection.folds import Split
from vdastat.selection.held_out import HeldOut
from vdastat.selection.pooling import Scores
from vdastat.selection.profile import ClassProfile
from vdastat.selection.reference import Reference
from vdastat.selection.transfer import Transfer
from vdastat.selection.tuning import Tuned, Tuning
from vdastat.solver.problem import Path, Scaling
from vdastat.storage.design import read_design
from vdastat.storage.fields import require
from vdastat.weights import Weights

Section = dict[str, Any]
Record = TypeVar("Record")


def _built(kind: type[Record], section: Section, **others: Any) -> Record:
    """A dataclass from the entries of `section` that are named as its fields, and `others`."""
    names = {field.name for field in fields(kind)}  # type: ignore[arg-type]
    return kind(**{name: section[name] for name in names & section.keys()} | others)


def _or_else(value: Any, in_older_files: Any) -> Any:
    return in_older_files if value is None else value


def model_from(sections: Section, context: dict[str, Any]) -> Model:
    setup, tuned = _setup(sections, context), _tuned(sections)
    choice, prints = sections["choice"], [_built(Fingerprints, s) for s in sections["fingerprints"]]
    n_columns = len(tuned.candidates.scaling.center)
    require(setup.design.widths.sum() == n_columns, "the design and the scaling differ in size")
    require(tuned.cross_validated == bool(setup.sample.splits), "the folds and scores disagree")
    require(
        len(setup.sample.used) and all(len(p.hashes) == len(setup.sample.used) for p in prints),
        "the rows and hashes disagree",
    )
    candidates = tuned.candidates
    require(candidates.kind in Model.kinds, f"its kind of model, {candidates.kind!r}, is unknown")
    if setup.groups.names and candidates.groups is None and candidates.kind == "path":
        # Version 1 kept no group usage, but its groups did not overlap, so the path tells.
        usage = GroupUsage.of(
            candidates.path, setup.grouping(), candidates.scaling, len(setup.groups.names)
        )
        tuned = replace(tuned, candidates=replace(candidates, groups=usage))
    found = sections["adaptation"] and _built(Adaptation, sections["adaptation"])
    model = Model.kinds[candidates.kind](
        setup, tuned, choice["point"], choice["chosen_by"], prints, found
    )
    require(prints or found, "it has no hashes of its rows")
    require(model.is_whole, "it lacks part of what its kind of model holds")
    return model


def _setup(sections: Section, context: dict[str, Any]) -> Setup:
    options, panel = sections["options"], sections["panel"]
    design, response = read_design(sections["design"], context)
    sample = _sample(sections)
    require(0 < options["tol"] < 1 and options["n_jobs"] != 0, "an option is out of range")
    return _built(
        Setup,
        options,
        call=sections["choice"]["call"],
        formula=sections["choice"]["formula"],
        design=design,
        response=response,
        classes=_classes(sections["classes"]),
        groups=_groups(sections["groups"]),
        geometry=_geometry(sections["classes"]),
        sample=sample,
        normalization=_normalization(sections["normalization"], design),
        plan=plan_for(sample, design),
        tuning=_built(Tuning, options),
        kernel=sections["kernel"] and sections["kernel"]["name"],
        panel=panel and _built(PanelRequest, panel),
    )


def _normalization(section: Section | None, design: Design) -> Normalization | None:
    if section is None:
        return None
    require(
        section["inputs"].sum() == len(section["names"]), "the normalised columns differ in number"
    )
    own = replace(design, terms=list(zip(section["names"])), inputs=section["inputs"])
    return _built(Normalization, section, design=own)


def _classes(section: Section) -> Classes:
    labels, dtype = section["labels"], section["dtype"]
    require(len(set(labels) - {None}) == len(labels) >= 2, "the labels are not distinct classes")
    # pandas would import a module for a type such as "int64[pyarrow]".
    require(re.fullmatch(r"[A-Za-z]+\d*", dtype), f"the labels cannot have the type {dtype!r}")
    classes = _built(Classes, section)
    decoded = classes.decode(np.arange(len(labels)), pd.RangeIndex(len(labels)))
    require(decoded.tolist() == labels, f"the labels do not have the type {dtype!r}")
    return classes


def _geometry(section: Section) -> Geometry:
    k, m = section["vertices"].shape
    require(m in (1, k - 1) and section["delta"] < section["epsilon"], "the geometry is impossible")
    return _built(Geometry, section)


def _groups(section: Section) -> TermGroups:
    n_groups, home, further = len(section["factor"]), section["group_of_term"], section["further"]
    further = np.empty((0, 2), np.int64) if further is None else further
    require((further < [len(section["names"]), len(home)]).all(), "a membership is out of range")
    groups = _built(TermGroups, section, further=further)
    sizes = np.bincount(groups.memberships[0], minlength=n_groups)
    is_valid = (
        n_groups >= len(groups.names) and sizes.all() and (sizes[len(groups.names) :] == 1).all()
    )
    require(is_valid, "a group has the wrong number of terms")
    return groups


def _sample(sections: Section) -> Sample:
    rows = sections["rows"]
    splits = [_built(Split, fold) for fold in sections["folds"]]
    require(all(len(split.train) and len(split.test) for split in splits), "a fold is empty")
    of_class = _or_else(rows["class_weights"], np.ones(len(sections["classes"]["counts"])))
    return _built(
        Sample,
        rows,
        weights=Weights(rows["weights"], rows["case_weights"], of_class, rows["copies"]),
        splits=splits,
        class_counts=sections["classes"]["counts"],
        omitted=_built(Omitted, rows),
    )


def _tuned(sections: Section) -> Tuned:
    candidates, scores = _candidates(sections), sections["scores"]
    rules = {r["name"]: _built(Rule, r) for r in sections["rules"]}
    require(len(rules) == len(sections["rules"]), "a rule is there twice")
    for rule in rules.values():
        require(rule.whiteners.shape[1] in (1, rule.means.shape[1]), "a rule has the wrong shape")
    frequency, (points, _) = scores["frequency"], candidates.usage
    require(frequency is None or len(frequency) == len(points), "the frequencies do not match")
    return Tuned(
        candidates=candidates,
        rules=rules,
        scores=_built(
            Scores,
            scores,
            is_extreme=_or_else(scores["is_extreme"], np.zeros(len(candidates), bool)),
        ),
        frequency=frequency,
        fold_misses=scores["fold_misses"],
        profile=_profile(sections["profile"], candidates),
        held_out=sections["held_out"] and _built(HeldOut, sections["held_out"]),
        reference=sections["reference"] and _built(Reference, sections["reference"]),
        transfer=sections["transfer"] and _built(Transfer, sections["transfer"]),
        group_frequency=sections["group_usage"] and sections["group_usage"]["frequency"],
    )


def _profile(section: Section | None, candidates: Candidates) -> ClassProfile | None:
    if section is None:
        return None
    _, used = candidates.usage
    columns, cases, means = np.unique(used), section["cases"], section["means"]
    require(means.shape[1] == len(columns) and cases.any(), "the class profile does not match")
    return _built(
        ClassProfile,
        section,
        columns=columns,
        measured=_or_else(section["measured"], np.ones_like(means)),
    )


def _candidates(sections: Section) -> Candidates:
    section, scaling = sections["candidates"], sections["scaling"]
    offsets, features, run = section["offsets"], section["features"], section["run"]
    covers = len(offsets) == len(run) + 1 and offsets[0] == 0 and offsets[-1] == len(features)
    require(covers and (np.diff(offsets) >= 0).all(), "the offsets do not cover the slopes")
    require((np.diff(run) >= 0).all(), "the runs are out of order")
    basis, usage = _basis(sections["kernel"]), sections["group_usage"]
    n_features = len(scaling["center"] if basis is None else basis.landmarks)
    require((features < n_features).all(), "a slope belongs to no column")
    if panel := sections["panel"]:
        longest = max(map(len, section["arrivals"]))
        require(len(panel["separates"]) == longest, "the panel's terms and pairs differ in number")
    return _built(
        Candidates,
        section,
        path=_built(Path, section, columns=features),
        scaling=_built(Scaling, scaling),
        run_of_point=run,
        separates=panel and panel["separates"],
        basis=basis,
        groups=usage and _built(GroupUsage, usage),
    )


def _basis(section: Section | None) -> KernelBasis | None:
    if section is None:
        return None
    columns, landmarks = section["columns"], section["landmarks"]
    require((np.diff(columns) > 0).all() and len(landmarks), "the kernel's landmarks are malformed")
    return _built(KernelBasis, section)
