"""``--test`` and ``--harmonize``: each measure goes through its design, the fit and the shuffles to its files."""

import logging
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from pathlib import Path

import numpy as np

from bidsapp import cores
from bidsapp.errors import DataError
from bidsapp.execution.machine import usable_cores
from bidsapp.execution.resources import THREAD_MB
from bidsapp.group.design import Design, TooFewError, Traits, make_design
from bidsapp.group.files import GroupNames, withdraw, write_edges, write_relmat, write_statmap, write_table
from bidsapp.group.formula import Term
from bidsapp.group.measures import Measure
from bidsapp.group.options import Options
from bidsapp.group.statistics.combat import Harmonized
from bidsapp.group.statistics.edges import edge_blocks, edge_ends
from bidsapp.group.statistics.linear_model import centre_in_place, fit
from bidsapp.group.statistics.permutation import Component, shuffle
from bidsapp.group.statistics.qcfc import ALPHA, q_values
from bidsapp.group.statistics.shuffles import FEW_ORDERS, shuffles
from bidsapp.group.survey import space_text

logger = logging.getLogger("boldwash")

Progress = Callable[[float, str], None]
_MEANINGS = {
    "effect": "The change for a unit of the term, given the other terms",
    "t": "The effect over its standard error",
    "F": "The F of the term's columns together, given the other terms",
    "p": "Two-sided p, uncorrected",
    "q": "p after Benjamini and Hochberg's correction for the false discovery rate",
    "pfwe": "p corrected for the family-wise error rate, by each shuffle's largest statistic",
    "pnbs": "The family-wise p of the edge's component, or 1. It says nothing of any single edge.",
}
_COLUMNS = {
    "test": (
        *("recipe", "atlas", "term", "comparison", "n", "dof", "n_edges", "n_fdr", "n_fwe", "n_nbs", "space", "notes"),
        *("measure", "n_parcels"),
    ),
    "components": ("recipe", "atlas", "term", "component", "sign", "n_edges", "n_parcels", "p", "space"),
    "networks": (
        *("recipe", "atlas", "term", "measure", "network", "other_network", "n_tested", "mean_effect", "mean_stat"),
        *("n_fdr", "n_fwe", "n_nbs", "space"),
    ),
}
_DESCRIPTIONS = {
    "test": f"Each test, and how many edges or parcels pass each correction at {ALPHA}.",
    "components": "The connected components of the edges over the threshold, largest first.",
    "networks": "Each test's edges by pair of networks, or its parcels by network. The means are not tested.",
}
#: The statistic behind each count of what passes.
COUNTS = {"n_fdr": "q", "n_fwe": "pfwe", "n_nbs": "pnbs"}
#: The libraries and the records, beside the data and the threads.
_BASE_MB = 300
#: Where ComBat leaves less than this of the residuals' variance, the user is told.
_NEARLY_ALL = 0.95


@dataclass(eq=False)
class Result:
    """One term on one measure. Without a design there were too few subjects, and the notes say so."""

    measure: Measure
    term: Term
    notes: list[str]
    design: Design | None = None
    stats: dict[str, np.ndarray] = field(default_factory=dict)
    components: list[Component] = field(default_factory=list)

    @property
    def statistic(self) -> str:
        return "F" if "F" in self.stats else "t"

    @property
    def label(self) -> dict[str, object]:
        names = self.measure.names
        label = {"recipe": names.recipe, "atlas": names.atlas, "space": space_text(names.space)}
        return {**label, "term": self.term.text, "measure": self.measure.name}

    def counts(self, among: np.ndarray | slice = slice(None)) -> dict[str, int]:
        return {key: int((self.stats[p][among] <= ALPHA).sum()) for key, p in COUNTS.items() if p in self.stats}

    @property
    def row(self) -> dict[str, object]:
        row = self.label | {"notes": " ".join(self.notes)}
        if self.design:
            row |= {"comparison": self.design.comparison(self.term), "n": self.design.n_subjects, **self.counts()}
            row["dof"] = self.design.models[self.term].dof
            row["n_edges" if self.measure.of_edges else "n_parcels"] = int(np.isfinite(self.stats["p"]).sum())
        return row

    @property
    def conclusion(self) -> str:
        if not self.design:
            return " ".join(self.notes)
        row, kind = self.row, "edges" if self.measure.of_edges else "parcels"
        found = [f"{row['n_fwe']:,} pass family-wise correction"] if "n_fwe" in row else []
        found.append(f"{row['n_fdr']:,} pass FDR")
        if "n_nbs" in row:
            p = f" (p = {self.components[0].p:.2g})" if row["n_nbs"] else ""
            found.append(f"{row['n_nbs']:,} lie in a significant component{p}")
        return f"Of {row[f'n_{kind}']:,} {kind} in {row['n']} subjects, {', '.join(found[:-1])}" + (
            f"{' and ' * (len(found) > 1)}{found[-1]}."
        )

    def by_network(self) -> list[dict[str, object]]:
        """A row for each pair of networks, or for each network where parcels are tested."""
        networks = self.measure.nodes.networks
        if not self.design or not any(networks):
            return []
        names = list(dict.fromkeys(networks))
        number = np.array([names.index(network) for network in networks])
        ends = [number[end] for end in edge_ends(len(number))] if self.measure.of_edges else [number, number]
        pairs = np.where(np.isnan(self.stats["p"]), -1, np.minimum(*ends) * len(names) + np.maximum(*ends))
        rows = []
        for pair in np.unique(pairs[pairs >= 0]):
            own, (first, second) = pairs == pair, (names[at] or "other" for at in divmod(pair, len(names)))
            row = {"network": first, "other_network": second if self.measure.of_edges else None, "n_tested": own.sum()}
            row["mean_effect"] = self.stats["effect"][own].mean() if "effect" in self.stats else None
            rows.append(self.label | row | {"mean_stat": self.stats[self.statistic][own].mean(), **self.counts(own)})
        return rows


def plan(
    traits: Traits, measures: Iterable[Measure], *, strict: bool = True
) -> list[tuple[Measure, Design | TooFewError]]:
    """Each measure's design. Too few subjects are an error only if ``strict``, and if no other measure has enough."""
    planned: list[tuple[Measure, Design | TooFewError]] = []
    for measure in measures:
        try:
            planned.append((measure, make_design(traits, measure.scans)))
        except DataError as error:
            named = type(error)(f"For the {measure.title}: {error.cause}", error.remedy)
            if not isinstance(named, TooFewError):
                raise named from None
            planned.append((measure, named))
    if strict and planned and not any(isinstance(design, Design) for _, design in planned):
        raise next(error for _, error in planned if isinstance(error, TooFewError))
    return planned


def run_tests(traits: Traits, measures: Sequence[Measure], options: Options, progress: Progress) -> list[Result]:
    """Harmonize and test the measures, and write the files of both."""
    results: list[Result] = []
    tested, planned = traits.formula.tested, plan(traits, measures)
    if not planned:
        raise DataError("There is nothing to test or harmonize", "Run the participant level with an atlas.")
    total = sum(len(measure.nodes.names) ** (1 + measure.of_edges) for measure in measures) * len(tested)
    done, said = 0, set()
    for measure, design in planned:
        if isinstance(design, TooFewError):
            logger.warning("%s", design)
            results += [Result(measure, term, [f"Not tested: {design.cause.partition(': ')[2]}."]) for term in tested]
            continue
        values = measure.read(design.rows)
        spared = 1.0 if design.sites is None else _harmonize(measure, design, values, options)
        centre_in_place(values, design.groups)
        size, notes = len(measure.nodes.names) ** (1 + measure.of_edges), list(design.notes)
        for term in tested:
            text = "Testing %s in the %s: %s, %d shuffles"
            logger.info(text, term.text, measure.title, design.formula, options.test_permutations)

            def report(share: float, done: int = done, size: int = size) -> None:
                progress((done + share * size) / total, "shuffles")

            results.append(_test(measure, design, term, values, spared, options, report))
            done, notes = done + size, notes + results[-1].notes
        del values
        for note in (note for note in notes if note not in said):
            logger.warning("%s: %s", measure.title, note)
            said.add(note)
    _write(results, options)
    return results


def _harmonize(measure: Measure, design: Design, values: np.ndarray, options: Options) -> float:
    """In place. Returns the share of the residuals' variance that ComBat spares."""
    assert design.sites is not None
    harmonized = Harmonized(values, design.sites, design.kept)
    for block in edge_blocks(values.shape[1], len(values)):
        values[:, block] = harmonized[:, block]
    if measure.of_edges:
        about = {"RelationshipMeasure": "Fisher z after ComBat", "Notes": design.notes, **_about(design, options)}
        write_edges(measure.names.path("edges", "harmonized"), list(design.rows), values, measure.nodes.names, about)
    return harmonized.spared


def _arrangements(design: Design, term: Term) -> int:
    """In how many ways shuffles can arrange a term, as far as five times ``FEW_ORDERS`` draws show, up to that many."""
    seen = set()
    for order in islice(shuffles(design.blocks, 0), 5 * FEW_ORDERS):
        seen.add(hash(design.regressors[term][order].tobytes()))
        if len(seen) == FEW_ORDERS:
            break
    return len(seen)


def _test(
    measure: Measure,
    design: Design,
    term: Term,
    values: np.ndarray,
    spared: float,
    options: Options,
    report: Callable[[float], None],
) -> Result:
    model, n = design.models[term], options.test_permutations
    found = fit(model, values).weakened(model, spared)
    result = Result(measure, term, [*design.notes, *measure.notes], design, dict(found.stats))
    stats, is_known = result.stats, ~np.isnan(found.share)
    if not is_known.all():
        kind = "edge" if measure.of_edges else "parcel"
        result.notes.append(
            f"{(~is_known).sum()} {kind}(s) are not tested: they are constant, or a subject lacks them."
        )
    if spared < _NEARLY_ALL:
        result.notes.append(
            f"With sites this small, ComBat overstates |t| by {spared**-0.5 - 1:.0%}. Every p and q allows for that."
        )
    if n:
        room = int((options.mem_mb - _BASE_MB - values.nbytes / 2**20) // THREAD_MB) if options.mem_mb else np.inf
        with cores.repeatable(int(max(1, min(options.threads or usable_cores(), room)))):
            orders, n_parcels = shuffles(design.blocks, options.seed), len(measure.nodes.names) * measure.of_edges
            shuffled = shuffle(model, values, found, orders, n, n_parcels, options.nbs_threshold, report)
        stats |= {"pfwe": shuffled.pfwe} | ({"pnbs": shuffled.pnbs} if measure.of_edges else {})
        result.components = shuffled.components
        if (ways := _arrangements(design, term)) < FEW_ORDERS:
            result.notes.append(f"Shuffles can arrange {term.text} in only about {ways} way(s), so their p is coarse.")
        if 1 / (1 + n) > ALPHA:
            result.notes.append(f"With {n} shuffle(s), no corrected p can reach {ALPHA}.")
    if design.has_relatives:
        stats["p"] = shuffled.p if n else np.full(len(is_known), np.nan)
        if not n:
            result.notes.append("Among relatives p and q need shuffles.")
        elif (fewest := int(np.ceil(is_known.sum() / (1 + n) / ALPHA))) > 1:
            result.notes.append(f"With p from {n:,} shuffles, FDR can pass no fewer than {fewest:,} at once.")
    stats["q"] = q_values(stats["p"])
    return result


def _about(design: Design | None, options: Options) -> dict[str, object]:
    about: dict[str, object] = {"Harmonize": options.harmonize, "ExclusionRule": str(options.rule)}
    if options.test:
        about["Formula"] = "~ " + " + ".join(term.text for term in options.test.terms)
        about["Blocks"] = "participant_id" if design and design.is_paired else options.blocks
        about |= {"Permutations": options.test_permutations, "RandomSeed": options.seed}
        about["NBSThreshold"] = options.nbs_threshold
    if design:
        runs = [entry.run_name for own in design.rows.values() for entry in own]
        about |= {"Formula": design.formula, "Levels": design.levels, "Runs": runs}
    return about


def _about_test(result: Result, options: Options) -> dict[str, object]:
    assert result.design
    model = result.design.models[result.term]
    about = {"Term": result.term.text, "Comparison": result.row["comparison"], "DegreesOfFreedom": model.dof}
    return about | {"TermDegreesOfFreedom": model.rank, "Notes": result.notes, **_about(result.design, options)}


def _write(results: Sequence[Result], options: Options) -> None:
    """Parcels' files have a row for each task contrast or map. Earlier files of a term are withdrawn."""
    files, tasks = defaultdict(list), defaultdict(list)
    for result in results:
        files[replace(result.measure.names, contrast=result.term.label), result.measure.suffix].append(result)
        tasks[GroupNames(result.measure.names.root, result.measure.names.task)].append(result)
    for (names, suffix), alike in files.items():
        for stat, meaning in _MEANINGS.items():
            _write_stat(names.path(suffix, stat), stat, meaning, [one for one in alike if stat in one.stats], options)
    for names, own in tasks.items():
        tables = {"test": [result.row for result in own], "components": list(_component_rows(own))}
        tables["networks"] = [row for result in own for row in result.by_network()]
        formulas = list(dict.fromkeys(result.design.formula for result in own if result.design))
        about = _about(None, options) | ({"Formula": formulas[0]} if len(formulas) == 1 else {})
        for suffix, rows in tables.items():
            if rows or (suffix == "components" and any("pnbs" in result.stats for result in own)):
                write_table(names.path(suffix), rows, {"Description": _DESCRIPTIONS[suffix], **about}, _COLUMNS[suffix])
            else:
                withdraw(names.path(suffix))


def _write_stat(path: Path, stat: str, meaning: str, results: Sequence[Result], options: Options) -> None:
    if not results:
        withdraw(path)
        return
    measure, each = results[0].measure, {one.measure.name: _about_test(one, options) for one in results}
    if measure.of_edges:
        write_relmat(path, results[0].stats[stat], measure.nodes.names, {"Description": meaning, **each[measure.name]})
        return
    first = each[measure.name]
    shared = {key: value for key, value in first.items() if all(about[key] == value for about in each.values())}
    rows = {name: {key: about[key] for key in about if key not in shared} for name, about in each.items()}
    values = np.array([one.stats[stat] for one in results])
    write_statmap(path, values, list(each), measure.nodes.names, {"Description": meaning, **shared, "Rows": rows})


def _component_rows(results: Iterable[Result]) -> Iterator[dict[str, object]]:
    for result in results:
        for number, one in enumerate(result.components, 1):
            row = {"component": number, "sign": one.sign, "n_edges": len(one.edges), "n_parcels": one.n_parcels}
            yield result.label | row | {"p": one.p}
