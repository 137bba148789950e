"""From a formula and the tables of subjects to the regressors of one test, and all that can be wrong with them."""

from collections import Counter, defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field

import numpy as np

from bidsapp.errors import DataError, UsageError, did_you_mean
from bidsapp.group.cohort import Runs, subject_means
from bidsapp.group.formula import MOTION, SESSION, Factor, Formula, Term, folded, plain_term
from bidsapp.group.options import Options
from bidsapp.group.statistics.combat import FEWEST_AT_A_SITE
from bidsapp.group.statistics.linear_model import Model, centred, extend_basis
from bidsapp.group.subjects import Demographics
from bidsapp.group.survey import Entry, in_order
from bidsapp.inputs.phenotype import Phenotypes, read_phenotypes
from bidsapp.store.doubts import some

#: For each subject who has one, a number or a category's name.
Column = dict[str, float | str]
#: A value this many times as far from the median as three quarters of them are is named.
_FAR = 10


class TooFewError(DataError):
    """So few subjects have a result that it cannot be tested, which need not stop the tests of others."""


@dataclass(eq=False)
class Traits:
    """What the tables say of the subjects, by the folded name of each column that is needed."""

    formula: Formula
    columns: dict[str, Column]
    harmonize: str | None = None
    blocks: Column = field(default_factory=dict)

    @property
    def is_paired(self) -> bool:
        return self.formula.names(SESSION)


def _categories(table: Phenotypes, column: str) -> list[str | None]:
    """Each as the table first spells it."""
    values = table.sexes(column) if folded(column) in ("sex", "gender") else table.categories(column)
    spelt: dict[str | None, str] = {}
    for owner, cell in zip(table.owners, table.table.text(column), strict=True):
        spelt.setdefault(values[owner], cell)
    return [value and (spelt[value] or value) for value in values]


def read_traits(options: Options, subjects: Sequence[str], demographics: Demographics) -> Traits:
    """Read all that tests and ComBat need of the tables, so that a mistake shows before any work is done."""
    factors = [factor for term in options.test.terms for factor in term.factors] if options.test else []
    factors += [Factor(options.harmonize, True)] if options.harmonize else []
    factors = [factor for factor in factors if folded(factor.column) not in (MOTION, SESSION)]
    blocks = options.blocks if options.test else None
    expected = [*(factor.column for factor in factors), *filter(None, [blocks])]
    own = options.phenotype and read_phenotypes(options.phenotype, subjects, expected)
    tables = [table for table in (own, demographics.table) if table]

    def read(name: str, is_category: bool) -> Column:
        if not tables:
            raise UsageError(f"There is no table to take '{name}' from", "Name one with --phenotype FILE.")
        table = next((table for table in tables if table.table.find(name)), None)
        if table is None:
            known = [column for table in tables for column in table.table.columns]
            remedy = did_you_mean(name, [*known, MOTION, SESSION])
            raise DataError(f"There is no column '{name}'", remedy, tables[0].table.path)
        if is_category or table.is_category(name):
            values: Sequence = _categories(table, name)
        else:
            values = (table.ages(name) if "age" in folded(name).split("_") else table.regressors(name)[:, 0]).tolist()
        pairs = zip(subjects, values, strict=True)
        return {subject: value for subject, value in pairs if value is not None and value == value}  # NaN is unequal.

    categories = {folded(factor.column) for factor in factors if factor.is_category}
    names = {folded(factor.column): factor.column for factor in factors}
    columns = {key: read(name, key in categories) for key, name in names.items()}
    if options.test:
        return Traits(options.test, columns, options.harmonize, read(blocks, True) if blocks else {})
    kept = {"age": Column(demographics.age), "sex": Column(demographics.sex)}
    terms = tuple(plain_term(name) for name, values in kept.items() if values and name not in columns)
    return Traits(Formula(terms, (), adds_motion=False), kept | columns, options.harmonize)


@dataclass(eq=False)
class Design:
    """The regressors of one measure. A row is a subject, or in a paired design a subject's session."""

    rows: Runs
    #: Rows x k for each term that is fitted, and the sorted values of each column of categories.
    regressors: dict[Term, np.ndarray]
    levels: dict[str, list[str]]
    #: Each row's subject in a paired design, else 0.
    groups: np.ndarray
    blocks: list[Hashable]
    notes: list[str]
    models: dict[Term, Model] = field(default_factory=dict)
    #: For ComBat: each row's site, and the regressors whose effects are kept.
    sites: np.ndarray | None = None
    kept: np.ndarray | None = None

    @property
    def n_subjects(self) -> int:
        return len({own[0].subject for own in self.rows.values()})

    @property
    def is_paired(self) -> bool:
        return bool(self.groups[-1])

    @property
    def has_relatives(self) -> bool:
        return not self.is_paired and len(set(self.blocks)) < len(self.blocks)

    @property
    def formula(self) -> str:
        return "~ " + " + ".join(term.text for term in self.regressors)

    def comparison(self, term: Term) -> str:
        """What a positive effect of the term means, or what its F compares."""
        parts = []
        for factor in term.factors:
            levels = self.levels.get(factor.column, [])
            parts.append(" - ".join(levels[::-1]) if len(levels) == 2 else ", ".join(levels) or factor.column)
        if not any(factor.column in self.levels for factor in term.factors):
            return f"per unit of {term.text}"
        return " x ".join(f"({part})" if " " in part else part for part in parts) if parts[1:] else parts[0]


def _rows(scans: Sequence[Sequence[Entry]], is_paired: bool) -> Runs:
    rows: Runs = defaultdict(list)
    for scan in scans:
        sessions = {entry.source.get("ses") for entry in scan}
        if not is_paired:
            rows[scan[0].subject] += scan
        elif len(sessions) == 1 and None not in sessions:
            rows[f"{scan[0].subject}_ses-{sessions.pop()}"] += scan
    return dict(sorted(rows.items(), key=lambda row: row[1][0].subject) if is_paired else rows)


def _complete_rows(
    traits: Traits, scans: Sequence[Sequence[Entry]], notes: list[str]
) -> tuple[Runs, list[Term], dict[str, Column]]:
    """The rows that have every value, the terms to fit, and each column's values by row."""
    rows, terms = _rows(scans, traits.is_paired), list(traits.formula.terms)
    if not rows:
        raise TooFewError("the formula names session, and no result belongs to one session (ses-)", "Take it out.")
    columns = {
        name: {row: values[own[0].subject] for row, own in rows.items() if own[0].subject in values}
        for name, values in traits.columns.items()
    }
    columns[MOTION] = {row: fd for row, fd in zip(rows, subject_means(rows, MOTION), strict=True) if fd == fd}
    columns[SESSION] = {row: own[0].source["ses"] for row, own in rows.items() if "ses" in own[0].source}
    if traits.formula.adds_motion and columns[MOTION]:
        terms.append(plain_term(MOTION))
    elif traits.formula.adds_motion:
        notes.append("No run has a mean FD, so head motion is not fitted.")
    if traits.harmonize and not any(term.columns == [folded(traits.harmonize)] for term in terms):
        terms.append(plain_term(traits.harmonize))
    # Where nothing is tested, age and sex are kept as far as they are known.
    needed = {
        factor.column: None for term in (terms if traits.formula.tested else terms[-1:]) for factor in term.factors
    }
    for name in needed:
        known = {row: own for row, own in rows.items() if row in columns[folded(name)]}
        if lacking := [f"sub-{row}" for row in rows if row not in known]:
            notes.append(f"{len(lacking)} left out for lack of {name}: {some(lacking)}.")
        rows = known
    if traits.is_paired:
        counts = Counter(own[0].subject for own in rows.values())
        rows = {row: own for row, own in rows.items() if counts[own[0].subject] > 1}
        if single := in_order(f"sub-{scan[0].subject}" for scan in scans if counts[scan[0].subject] < 2):
            notes.append(f"{len(single)} left out for lack of two sessions: {some(single)}.")
    return rows, terms, columns


def _coded(values: Sequence[float | str | None]) -> tuple[np.ndarray, list[str]]:
    """Rows x k, and the categories if these are such. Gaps get an indicator of their own."""
    levels = in_order(value for value in values if isinstance(value, str))
    coded = [[value == level for value in values] for level in levels[1:]] if levels else [[v or 0 for v in values]]
    gaps = [[value is None for value in values]] * (None in values)
    return np.array([*coded, *gaps], float).reshape(-1, len(values)).T, levels


def make_design(traits: Traits, scans: Sequence[Sequence[Entry]]) -> Design:
    """Each of ``scans`` holds the runs behind one stored result. Raises DataError for what cannot be tested."""
    notes: list[str] = []
    rows, terms, columns = _complete_rows(traits, scans, notes)
    subjects = [own[0].subject for own in rows.values()]
    if len(set(subjects)) < 3:
        raise TooFewError(f"only {len(set(subjects))} subject(s) have all that is needed", " ".join(notes))
    regressors, levels = {}, dict[str, list[str]]()
    for term in terms:
        product = np.ones((len(rows), 1))
        for factor in term.factors:
            coded, names = _coded([columns[folded(factor.column)].get(row) for row in rows])
            product = (product[:, :, None] * coded[:, None]).reshape(len(rows), -1)
            levels |= {factor.column: names} if names else {}
        regressors[term] = product
    groups = np.cumsum([0, *np.not_equal(subjects[1:], subjects[:-1])]) * traits.is_paired
    families: list[Hashable] = [traits.blocks.get(subject, (subject,)) for subject in subjects]
    if traits.is_paired and len(set(families)) < len(set(subjects)):
        raise DataError(
            "a test of sessions shuffles within subjects, and cannot keep relatives together as well",
            "Leave out --blocks and --family, or test one subject of each family.",
        )
    design = Design(rows, regressors, levels, groups, list(subjects) if traits.is_paired else families, notes)
    if traits.harmonize:
        _add_sites(design, traits.harmonize, [columns[folded(traits.harmonize)][row] for row in rows])
    if traits.formula.tested:
        design.models = {term: _model(design, term) for term in traits.formula.tested}
        _note_doubts(design, columns)
    return design


def _fit_all(regressors: dict[Term, np.ndarray], groups: np.ndarray) -> tuple[np.ndarray, dict[Term, np.ndarray]]:
    """An orthonormal basis, and each term's columns that add to those before."""
    basis, independent = np.empty((len(groups), 0)), {}
    for term, columns in regressors.items():
        more, added = extend_basis(basis, columns, groups)
        basis, independent[term] = np.hstack([basis, more]), columns[:, added]
    return basis, independent


def _partners(column: np.ndarray, independent: dict[Term, np.ndarray], groups: np.ndarray) -> str:
    """The terms that a column is a combination of."""
    owners = [term.text for term, columns in independent.items() for _ in columns.T]
    others, target = centred(np.hstack(list(independent.values())), groups), centred(column[:, None], groups)[:, 0]
    weights = np.linalg.lstsq(others / np.linalg.norm(others, axis=0), target / np.linalg.norm(target))[0]
    return " and ".join(dict.fromkeys(name for name, weight in zip(owners, weights, strict=True) if abs(weight) > 1e-6))


def _model(design: Design, term: Term) -> Model:
    groups = design.groups
    own = _fit_all({term: design.regressors[term]}, groups)[1][term]
    if not own.size and design.is_paired:
        remedy = f"With session in the formula, test session or session*{term.text}. Without it, sessions are pooled."
        raise DataError(f"{term.text} does not vary within subjects", remedy)
    if not own.size:
        raise DataError(f"{term.text} is the same for all {design.n_subjects} subjects", " ".join(design.notes))
    others, independent = _fit_all({each: x for each, x in design.regressors.items() if each != term}, groups)
    if len(groups) - groups[-1] - 1 <= others.shape[1] + own.shape[1]:
        cause = f"{design.n_subjects} subjects leave no degrees of freedom for {design.formula}"
        raise TooFewError(cause, "Fit fewer terms. Each category takes one, and words are read as categories.")
    basis, added = extend_basis(others, own, groups)
    if not added.all():
        partners = _partners(own[:, ~added][:, 0], independent | {term: own[:, added]}, groups)
        partners = " and ".join(name for name in partners.split(" and ") if name != term.text)
        raise DataError(
            f"{term.text} cannot be tested, as it is determined{' in part' * bool(added.any())} by {partners}",
            "These data cannot tell their effects apart. Take one out of the formula, or add subjects.",
        )
    return Model(basis, others, groups, float(basis[:, 0] @ own[:, 0]))


def _add_sites(design: Design, column: str, sites: list) -> None:
    counts = Counter(sites)
    if len(counts) < 2:
        raise DataError(f"{column} is '{sites[0]}' for every subject, so there is nothing to harmonize")
    if small := [f"'{site}' has {n}" for site, n in counts.items() if n < FEWEST_AT_A_SITE]:
        cause = f"ComBat needs {FEWEST_AT_A_SITE} subjects for each value of {column}, and {some(small)}"
        raise (TooFewError if len(small) == len(counts) else DataError)(
            cause, "Merge such sites in the table, or empty their cells to leave them out."
        )
    groups = np.zeros(len(sites), int)
    of_sites = {term: x for term, x in design.regressors.items() if term.columns == [folded(column)]}
    kept = _fit_all({term: x for term, x in design.regressors.items() if term not in of_sites}, groups)[1]
    basis, beside = _fit_all(of_sites | kept, groups)
    if basis.shape[1] + 1 >= len(sites):
        raise TooFewError(f"{design.n_subjects} subjects leave ComBat no degrees of freedom for {design.formula}")
    if lost := [term.text for term in kept if beside[term].shape != kept[term].shape]:
        raise DataError(
            f"ComBat cannot keep the effect of {lost[0]}, which {column} determines",
            "These data cannot tell their effects apart. Leave out --harmonize, or give --test a formula without it.",
        )
    design.sites = np.array(sites)
    design.kept = _fit_all(kept, groups)[0]


def _note_doubts(design: Design, columns: dict[str, Column]) -> None:
    """What is fitted otherwise than the formula may be meant."""
    notes, terms = design.notes, list(design.regressors)
    independent = _fit_all(design.regressors, design.groups)[1]
    for term in (term for term in terms if term not in design.models):
        if not independent[term].size:
            notes.append(f"{term.text} adds nothing to the other terms{' and the subjects' * design.is_paired}.")
        elif n := design.regressors[term].shape[1] - independent[term].shape[1]:
            notes.append(f"{n} column(s) of {term.text} repeat other terms, and are dropped.")
    for term in (term for term in terms if term.factors[1:]):
        for name in dict.fromkeys(factor.column for factor in term.factors):
            alone = next((each for each in terms if each.columns == [folded(name)]), None)
            if alone is None and (not design.is_paired or folded(name) in (SESSION, MOTION)):
                notes.append(f"{term.text} is fitted without {name} itself, whose effect it then takes up. Add {name}.")
            elif alone in design.models:
                notes.append(f"Beside {term.text}, the effect of {name} is that at 0 or at the first category.")
    for name, levels in design.levels.items():
        counts = Counter(columns[folded(name)][row] for row in design.rows)
        if rare := [f"'{level}'" for level in levels if counts[level] == 1]:
            notes.append(f"One subject alone has {name} {some(rare)}. Check the spelling.")
    for name in sorted(columns.keys() - {MOTION, SESSION, *map(folded, design.levels)}):
        values = np.array([columns[name].get(row, np.nan) for row in design.rows], float)
        distances = np.abs(values - np.median(values))
        if distances.max() > _FAR * np.percentile(distances, 75) > 0:
            far = values[distances.argmax()]
            notes.append(f"{name} has the value {far:g}, far from the rest. If it stands for missing, write n/a.")
    if design.has_relatives:
        notes.append("All members of a block are taken as alike, twins and other siblings too.")
