"""``--test`` and ``--harmonize`` from the command line, against statsmodels."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from bidsapp.errors import UsageError
from bidsapp.group.formula import parse_formula
from bidsapp.group.statistics.combat import Harmonized
from bidsapp.store.ledger import Ledger
from bidsapp.store.records import Product
from bidsapp.store.tables import write_matrix
from tests.browser import chromium, serious_violations, visit  # noqa: F401
from tests.group.outputs import STEM, Study, connectome, parcel_names, upper, write_run
from tests.written import about, table

QUICK = ("--bootstraps", "0", "--no-tangent", "--modularity-repeats", "0")


class Clinic(Study):
    """Patients have a stronger first network."""

    def __init__(self, folder, n=24, **entities):
        super().__init__(folder, n, ["clean"], **entities)
        self.people = pd.DataFrame({"participant_id": self.subjects, "age": self.rng.uniform(20, 60, n).round(1)})
        self.people["group"] = np.where(self.trait > 1.1, "Patient", "control")
        self.people["site"] = np.arange(n) % 3 * 5 + 2
        self.z = np.arctanh(self.edges("clean"))

    def test(self, boldwash, formula, *flags, status=0):
        self.people.to_csv(self.input / "participants.tsv", sep="\t", index=False, na_rep="n/a")
        return self.run(boldwash, *QUICK, "--test", formula, "--permutations", "99", *flags, status=status)

    def path(self, term, stat, suffix="relmat"):
        return self.output / f"group/{STEM}_contrast-{term}_stat-{stat}_desc-clean_{suffix}.tsv"

    def found(self, term, stat):
        return upper([table(self.path(term, stat), index_col=0).values])[0]

    def fits(self, formula, values):
        from statsmodels.formula.api import ols

        return [ols(f"y ~ {formula}", self.people.assign(y=y, mean_fd=self.fd)).fit() for y in values.T]


@pytest.fixture
def clinic(tmp_path):
    return Clinic(tmp_path)


def test_t_and_f_are_those_of_statsmodels(clinic, boldwash):
    clinic.people.loc[3, "age"] = np.nan
    terms = ("--test-term", "GROUP", "site", "age : group")
    printed = clinic.test(boldwash, "~ group + age + age^2 + site + group*age", *terms, "--permutations", "0")
    fits = clinic.fits("C(group, Treatment('control')) * age + I(age**2) + C(site) + mean_fd", clinic.z[:, :8])
    for label, at in (("group", 1), ("groupage", 5)):
        for stat, name in (("effect", "params"), ("t", "tvalues"), ("p", "pvalues")):
            want = [getattr(fit, name).iloc[at] for fit in fits]
            np.testing.assert_allclose(clinic.found(label, stat)[:8], want, atol=1e-4)
    np.testing.assert_allclose(clinic.found("site", "F")[:8], [fit.f_test(np.eye(8)[2:4]).fvalue for fit in fits], 1e-4)
    np.testing.assert_allclose(
        clinic.found("site", "q"), stats.false_discovery_control(clinic.found("site", "p")), 1e-5
    )
    rows = clinic.rows("task-rest_test")
    assert [row["comparison"] for row in rows] == ["Patient - control", "2, 7, 12", "(Patient - control) x age"]
    assert {(row["n"], row["dof"], row["n_fwe"]) for row in rows} == {("23", "15", "n/a")}
    assert "1 left out for lack of age: sub-04" in printed
    assert about(clinic.path("site", "F"))["Formula"] == "~ group + age + age^2 + site + group*age + mean_fd"


def test_a_planted_network_is_found_and_shown(clinic, boldwash, visit):  # noqa: F811
    clinic.test(boldwash, "~ group + age", "--nprocs", "2")
    planted = np.triu_indices(12, 1)[1] < 4
    np.testing.assert_array_equal(clinic.found("group", "pnbs") <= 0.05, planted)
    assert (clinic.found("group", "pfwe")[planted] == 0.01).all()
    assert np.median(clinic.found("group", "pfwe")[~planted]) == 1
    largest, pair = clinic.rows("task-rest_components")[0], clinic.rows("task-rest_networks")[0]
    assert [largest[key] for key in ("sign", "n_edges", "n_parcels", "p")] == ["1", "6", "4", "0.01"]
    assert [pair[key] for key in ("network", "other_network", "n_tested", "n_fwe")] == ["A", "A", "6", "6"]
    assert float(pair["mean_stat"]) == pytest.approx(clinic.found("group", "t")[planted].mean())
    page = visit(clinic.output / "group.html")
    page.wait_for_selector("body[data-ready]")
    assert page.locator(".test canvas, .test img.glass").count() == 2
    assert "Zalesky et al. 2010" in page.locator(".test").inner_text()
    assert serious_violations(page) == []


def test_the_glass_brain_has_the_planted_edges_on_any_number_of_cores(clinic, boldwash, monkeypatch):
    from nilearn import plotting

    drawn, pictures, plot = [], [], plotting.plot_connectome
    monkeypatch.setattr(plotting, "plot_connectome", lambda *args, **more: (drawn.append(args), plot(*args, **more)))
    monkeypatch.setattr("bidsapp.group.inference_page._MOST_DRAWN", 6)
    for cores in ("1", "2"):
        clinic.test(boldwash, "~ group + age", "--nprocs", cores, "--overwrite")
        pictures.append(re.findall('<img class="glass" alt="[^>]+>', (clinic.output / "group.html").read_text()))
    assert len(drawn) == 2
    assert len(pictures[0]) == 1
    assert pictures[0] == pictures[1]
    matrix, centres, *_ = drawn[0]
    np.testing.assert_allclose(centres, clinic.centres[:4])
    planted = np.triu_indices(12, 1)[1] < 4
    np.testing.assert_allclose(upper([matrix])[0], clinic.found("group", "t")[planted], 1e-5)


def test_doubtful_values_and_terms_are_named(clinic, boldwash):
    clinic.people.loc[0, ["age", "group"]] = -999, "pateint"
    printed = clinic.test(boldwash, "~ age + group + age*site", "--permutations", "0")
    for said in ("age has the value -999", "One subject alone has group 'pateint'", "without site itself"):
        assert said in printed


def test_files_of_shuffles_do_not_outlive_their_test(clinic, boldwash):
    clinic.test(boldwash, "~ age")
    assert clinic.path("age", "pfwe").exists()
    clinic.test(boldwash, "~ age + site", "--permutations", "0")
    assert not clinic.path("age", "pfwe").exists()
    assert not list(clinic.output.glob("group/*components*"))


def test_relatives_get_p_from_shuffles_of_whole_families(clinic, boldwash):
    clinic.people["family"] = np.arange(24) // 6
    printed = clinic.test(boldwash, "~ family - mean_fd", "--blocks", "family")
    assert "in only about 24 way(s)" in printed
    shuffled = 100 * clinic.found("family", "p")
    np.testing.assert_allclose(shuffled, shuffled.round(), atol=1e-4)
    assert shuffled.min() > 2


def test_sessions_are_paired_and_their_change_is_compared_between_groups(tmp_path, boldwash):
    clinic = Clinic(tmp_path, 14, ses="2")
    later = [connectome(clinic.rng) for _ in clinic.subjects[1:]]
    for subject, matrix in zip(clinic.subjects[1:], later, strict=True):
        write_run(clinic.names(subject, "clean", ses="10"), matrix, mean_fd=0.1)
    change, ill = np.arctanh(upper(later)) - clinic.z[1:], (clinic.people.group == "Patient").to_numpy()[1:]
    assert "for lack of two sessions: sub-01" in clinic.test(boldwash, "~ session - mean_fd", "--permutations", "0")
    np.testing.assert_allclose(clinic.found("session", "t"), stats.ttest_1samp(change, 0).statistic, atol=1e-4)
    clinic.test(boldwash, "~ session*group + session + group - mean_fd", "--permutations", "0")
    want = stats.ttest_ind(change[ill], change[~ill])
    np.testing.assert_allclose([clinic.found("sessiongroup", stat) for stat in "tp"], want[:2], atol=1e-4)
    assert "does not vary within subjects" in clinic.test(boldwash, "~ group + session", status=65)


def test_harmonized_edges_keep_the_model_and_the_site_stays_in_the_test(clinic, boldwash):
    clinic.test(boldwash, "~ age", "--harmonize", "site")
    assert "ComBat overstates |t|" in clinic.rows("task-rest_test")[0]["notes"]
    want = Harmonized(clinic.z, clinic.people.site.values, np.c_[clinic.people.age, clinic.fd])[:, :]
    np.testing.assert_allclose(clinic.edge_table("clean", "harmonized"), want, atol=1e-5)
    fits = list(clinic.fits("age + C(site) + mean_fd", want[:, :5]))
    t = np.array([fit.tvalues["age"] for fit in fits])
    np.testing.assert_allclose(clinic.found("age", "t")[:5], t, atol=1e-4)
    spared = Harmonized(clinic.z, clinic.people.site.values, np.c_[clinic.people.age, clinic.fd]).spared
    p = 2 * stats.t.sf(np.abs(t) * spared**0.5, fits[0].df_resid)
    np.testing.assert_allclose(clinic.found("age", "p")[:5], p, atol=1e-4)
    clinic.run(boldwash, *QUICK, "--harmonize", "site")
    want = Harmonized(clinic.z, clinic.people.site.values, clinic.people[["age"]].values)[:, :]
    np.testing.assert_allclose(clinic.edge_table("clean", "harmonized"), want, atol=1e-5)


def test_prediction_harmonizes_within_each_fold(clinic, boldwash):
    from bidsapp.group.statistics.predictors import finn

    phenotype = clinic.phenotype(site=clinic.people.site, home=clinic.people.site)
    flags = (*QUICK, "--phenotype", phenotype, "--predict", "trait", "--predict-model", "finn", "--harmonize", "site")
    assert "hold out" in clinic.run(boldwash, *flags, "--family", "home", status=65)
    assert not list(clinic.output.glob("group/*"))
    clinic.run(boldwash, *flags, "--folds", "6")
    found = table(clinic.output / "group/task-rest_predicted.tsv").query("model == 'finn_both'")
    train = (found.fold != 1).to_numpy()
    edges = Harmonized(clinic.z, clinic.people.site.values, train=train)[:, :]
    want = finn(edges, train, clinic.trait[train, None])[0]["finn_both"][:, 0]
    np.testing.assert_allclose(found.predicted[~train], want, atol=1e-4)


def test_reho_is_tested_where_it_was_written(clinic, boldwash):
    reho = clinic.rng.uniform(0.2, 0.5, (24, 12))
    for subject, values in zip(clinic.subjects, reho, strict=True):
        path = (names := clinic.names(subject, "clean")).path("parcel_boldmap", atlas="Toy", stat="reho")
        write_matrix(path, ["reho"], values[:, None], parcel_names(12))
        if subject != "01":  # a file that no record vouches for
            run = Product("run", names, runs=[names.run_name])
            entry = run.child("map", stat="reho", atlas="Toy").record()
            entry.parents = {run.child("parcels", atlas="Toy").id: ""}
            entry.files = {path.relative_to(clinic.output).as_posix(): None}
            Ledger(clinic.output, clinic.output).write(entry)
    clinic.test(boldwash, "~ age")
    reho[0] = np.nan
    want = [fit.tvalues["age"] for fit in clinic.fits("age + mean_fd", reho)]
    np.testing.assert_allclose(table(clinic.path("age", "t", "boldmap"), index_col=0).loc["reho"], want, atol=1e-4)
    row = clinic.rows("task-rest_test")[1]
    assert (row["measure"], row["n"], row["n_parcels"], row["n_nbs"]) == ("reho", "23", "12", "n/a")


@pytest.mark.parametrize(
    ("words", "status", "said"),
    [
        (["~ grup"], 65, "no column 'grup'. Did you mean 'group'?"),
        (["~ ward + age + site"], 65, "ward cannot be tested, as it is determined by site."),
        (["~ site + ward"], 65, "determined in part by ward."),
        (["~ same"], 65, "same is the same for all 24 subjects"),
        (["~ age + C(participant_id)"], 65, "no degrees of freedom"),
        (["~ session"], 65, "no result belongs to one session"),
        (["~ site", "--harmonize", "site"], 64, "cannot be tested"),
        (["~ age + ward", "--harmonize", "site"], 65, "cannot keep the effect of ward"),
        (["~ age", "--harmonize", "lone"], 65, "'True' has 2"),
        (["~ age", "--test-term", "site"], 64, "is not a term"),
    ],
)
def test_mistakes_are_refused_before_anything_is_written(clinic, boldwash, words, status, said):
    clinic.people = clinic.people.assign(ward=clinic.people.site == 7, same=0.1, lone=np.arange(24) < 2)
    before = set(clinic.output.rglob("*"))
    assert said in clinic.test(boldwash, *words, status=status)
    assert set(clinic.output.rglob("*")) == before


@pytest.mark.parametrize(
    "text", ["", "~", "~ a +", "y ~ a", "~ a b", "~ log(a)", "~ a - b", "~ a - 1", "~ (a + b)", "~ __import__('os')"]
)
def test_a_formula_holds_columns_and_nothing_else(text):
    with pytest.raises(UsageError):
        parse_formula(text)


def test_spellings_of_a_formula():
    formula = parse_formula("1+ `Age (y)`**2 + C( dose ):sex + sex*dose-MEAN_FD", ["dose*sex"])
    assert [term.text for term in formula.terms] == ["Age (y)^2", "C(dose)*sex"]
    assert (formula.tested[0].label, formula.adds_motion) == ("Cdosesex", False)
