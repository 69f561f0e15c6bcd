"""What the summary of stability selection says."""

from vdastat.model_selection.stability_selection import Stability
from vdastat.penalty import name_of_run
from vdastat.report.document import Grid, Report
from vdastat.report.group_tables import as_many_as_fit, leading_terms
from vdastat.wording import counted, shown

_SOURCES = {
    "none": "no assumption on shape (Meinshausen and Buehlmann 2010)",
    "unimodal": "unimodal (Shah and Samworth 2013)",
    "r-concave": "r-concave (Shah and Samworth 2013)",
}
MOST_NAMED, _RUNNERS_UP = 20, 3


def summarise_stability(outcome: Stability) -> Report:
    setup, request, n_stable = outcome.setup, outcome.request, len(outcome.stable_terms)
    unit = "penalised " + ("group" if setup.groups.names else "term")
    how = "in complementary pairs" if request.sampling == "pairs" else "drawn independently"
    stable = counted(n_stable, "term")
    if setup.groups.names:
        stable = f"{counted(len(outcome.stable_groups), 'group')} with {stable}"
    n_forced = len({*outcome.kept.tolist(), *(setup.groups.factor == 0).nonzero()[0].tolist()})
    forced = f", of which {n_forced:,} had to be in the model" if n_forced else ""
    lambdas = outcome.frequencies.lambdas
    facts = [
        ["Call", setup.call],
        [
            "Subsamples",
            f"{request.n_subsamples} halves of {len(setup.sample.used):,} cases, {how}",
        ],
        [
            "Selected by",
            f"a path of {name_of_run(lambdas)}" if lambdas.any() else "the panel's forward search",
        ],
        [
            "Selected (q)",
            f"{outcome.q:.1f} of {counted(outcome.bound.p, unit)} per half at some point, on "
            "average",
        ],
        ["Stable", f"{stable} at cutoff {outcome.cutoff:g}{forced}"],
        ["False positives", f"at most {outcome.pfer:.3g} expected"],
        ["Assumption", _SOURCES[outcome.bound.assumption]],
    ]
    if (idle := int((setup.groups.factor > 0).sum()) - outcome.bound.p) > 0:
        facts.append(["Not counted", f"{counted(idle, unit)} that seldom or never can enter"])
    return Report("Stability selection", [Grid(facts), _leading(outcome)])


def _leading(outcome: Stability) -> Grid:
    setup, n_stable = outcome.setup, len(outcome.stable_groups)
    groups = outcome.ranking[: min(n_stable, MOST_NAMED) + _RUNNERS_UP]
    rows = []
    for place, group in enumerate(groups):
        verdict = (
            "no" if place >= n_stable else "yes" if setup.groups.factor[group] else "unpenalised"
        )
        if group in outcome.kept:
            verdict = "kept"
        rows.append([shown(outcome.group_name(group)), f"{outcome.highest[group]:.2f}", verdict])
    if outcome.strength is None:
        return Grid(rows, ["", "highest probability", "stable"], "Leading terms", "lrl")
    taken = max(len(name) for name, *_ in rows) + 32
    for row, group in zip(rows, groups, strict=True):
        is_named = group < len(setup.groups.names)
        names = leading_terms(setup, group, outcome.strength) if is_named else []
        row.append(as_many_as_fit(names, taken))
    return Grid(rows, ["", "probability", "stable", "leading terms"], "Leading groups", "lrl")
