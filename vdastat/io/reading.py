"""A `Model` from the sections of a model file, with the checks that span several fields."""

import re
from dataclasses import fields, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

import vdastat.adaptation.adapted_model
import vdastat.models.kinds  # noqa: F401  (Importing the kinds of model registers them.)
from vdastat.adaptation.left_out_studies import Transfer
from vdastat.adaptation.reference import Reference
from vdastat.adaptation.shift import Adaptation
from vdastat.design.blocks import Block
from vdastat.design.dataset import Omitted
from vdastat.design.groups import TermGroups
from vdastat.design.response import Classes
from vdastat.io.design_section import read_design
from vdastat.io.fields import require
from vdastat.model_selection.folds import Split
from vdastat.model_selection.pooling import Scores
from vdastat.model_selection.tuning import Tuned
from vdastat.models.candidates import Candidates, GroupUsage, Members
from vdastat.models.kernel_basis import KernelBasis
from vdastat.models.leading_effects import Effect
from vdastat.models.model import Model
from vdastat.models.panel_search.request import PanelRequest
from vdastat.models.row_hashes import Fingerprints
from vdastat.models.setup import Sample, Setup, plan_for
from vdastat.prediction.call_rule import CallRule
from vdastat.prediction.class_profile import ClassProfile
from vdastat.prediction.conformal import CalibrationRows
from vdastat.prediction.decision_rules import Rule
from vdastat.preprocessing.pipeline import Pipeline
from vdastat.preprocessing.step import Step
from vdastat.solver.geometry import Geometry
from vdastat.solver.problem import Path, Scaling
from vdastat.weights import Weights

Section = dict[str, Any]
Built = TypeVar("Built")


def _built(kind: type[Built], section: Section, **others: Any) -> Built:
    """A dataclass from the entries of `section` that are named as its fields, and `others`."""
    names = {field.name for field in fields(kind)}  # type: ignore[arg-type]
    return kind(**{name: section[name] for name in names & section.keys()} | others)


def _or_else(value: Any, in_older_files: Any) -> Any:
    return in_older_files if value is None else value


def model_from(sections: Section, context: dict[str, Any]) -> Model:
    setup = _setup(sections, context)
    tuned = _tuned(sections, _pipeline(sections["preprocessing"], setup))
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
    if found := sections["adaptation"]:
        found = _built(
            Adaptation, found, anchors=found["anchors"] and _built(Fingerprints, found["anchors"])
        )
    for own in prints:
        are_whole = all(
            each is None or len(each) == len(own.columns) for each in (own.center, own.spread)
        )
        require(are_whole, "the hashes and their scale differ in size")
    model = Model.kinds[candidates.kind](
        setup,
        tuned,
        choice["point"],
        choice["chosen_by"],
        prints,
        found,
        _rule(sections["rule"], setup),
        [_built(Effect, effect) for effect in sections["effects"]],
    )
    are_whole = all(len(own.values) == len(own.log_odds) + 1 for own in model.effects)
    require(are_whole, "an effect and its values differ in number")
    require(prints or found, "it has no hashes of its rows")
    require(model.is_whole, "it lacks part of what its kind of model holds")
    return model


def _rule(section: Section, setup: Setup) -> CallRule:
    rule = _built(CallRule, section)
    parts = [rule.cut_off, rule.asked, rule.log_odds]
    is_whole = None not in [*parts, rule.positive] and len(setup.classes) == 2
    require(is_whole or parts == [None] * 3, "the cut-off is incomplete")
    require(rule.parent_of is not None or not rule.parents, "the parents have no classes")
    return rule


def _setup(sections: Section, context: dict[str, Any]) -> Setup:
    options, panel = sections["options"], sections["panel"]
    source, response = read_design(sections["design"], context)
    own_terms, sample = sections["preprocessing"]["own_terms"], _sample(sections)
    design = source if own_terms is None else source.subset(own_terms)
    groups = _groups(sections["groups"])
    require(sections["blocks"], "it has no block")
    require(len(groups.group_of_term) == len(design.terms), "the terms and their groups disagree")
    require(0 < options["tol"] < 1 and options["n_jobs"] != 0, "an option is out of range")
    return _built(
        Setup,
        options,
        call=sections["choice"]["call"],
        formula=sections["choice"]["formula"],
        design=design,
        response=response,
        classes=_classes(sections["classes"]),
        groups=groups,
        geometry=_geometry(sections["classes"]),
        sample=sample,
        wider_design=None if own_terms is None else source,
        plan=plan_for(sample, design),
        blocks=[_built(Block, block) for block in sections["blocks"]],
        kernel=sections["kernel"] and sections["kernel"]["name"],
        panel=panel and _built(PanelRequest, panel),
    )


def _pipeline(section: Section, setup: Setup) -> Pipeline:
    is_whole = section["n_columns_read"] == len(setup.source.term_of_column)
    require(is_whole, "the design and the preprocessing differ in size")
    steps = [Step.by_name[name](**learned) for name, learned in section["steps"]]
    order = [step.order for step in steps]
    require(order == sorted(order), "the steps are out of order")
    return Pipeline(steps, setup.recipe.outputs)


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


def _tuned(sections: Section, pipeline: Pipeline) -> Tuned:
    candidates, scores = _candidates(sections), sections["scores"]
    rules = {r["name"]: _built(Rule, r) for r in sections["rules"]}
    require(len(rules) == len(sections["rules"]), "a rule is there twice")
    for rule in rules.values():
        require(rule.whiteners.shape[1] in (1, rule.means.shape[1]), "a rule has the wrong shape")
    frequency, (points, _) = scores["frequency"], candidates.usage
    require(frequency is None or len(frequency) == len(points), "the frequencies do not match")
    require((scores["floor"] * scores["confusion"].shape[1] < 1).all(), "the floor is too high")
    return Tuned(
        pipeline=pipeline,
        candidates=candidates,
        rules=rules,
        scores=_built(Scores, scores),
        frequency=frequency,
        fold_misses=scores["fold_misses"],
        profile=_profile(sections["profile"], candidates),
        held_out=sections["held_out"] and _built(CalibrationRows, sections["held_out"]),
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
        members=sections["members"] and _built(Members, sections["members"]),
    )


def _basis(section: Section | None) -> KernelBasis | None:
    if section is None:
        return None
    columns, landmarks = section["columns"], section["landmarks"]
    require((np.diff(columns) > 0).all() and len(landmarks), "the kernel's landmarks are malformed")
    return _built(KernelBasis, section)
