from concurrent.futures import ThreadPoolExecutor

from bidsapp.reports.citations import Methods, write_citations

POWER = {"key": "power", "text": "Power 2012.", "doi": "10.1/a", "bibtex": "@article{power}"}
FOX = {"key": "fox", "text": "Fox 2005.", "doi": None, "bibtex": "@article{fox}"}
SCRUB = Methods("Recipe scrub", "Frames were censored.", [POWER])
GSR = Methods("Recipe gsr", "Columns a_* and <b> were fitted.", [POWER, FOX])


def written(root):
    return [(root / "logs" / name).read_text() for name in ("CITATION.md", "CITATION.bib")]


def test_parallel_jobs_leave_what_jobs_in_turn_leave(tmp_path):
    jobs = [(f"{i:02}", [Methods(f"Recipe r{i}", "Text.", [FOX]), SCRUB if i % 2 else GSR]) for i in range(12)]
    for job in reversed(jobs):
        write_citations(tmp_path / "serial", *job)
    with ThreadPoolExecutor(12) as pool:
        list(pool.map(lambda job: write_citations(tmp_path / "parallel", *job), jobs))
    markdown, bibtex = written(tmp_path / "parallel")
    assert [markdown, bibtex] == written(tmp_path / "serial")
    assert markdown.count("## Recipe") == 14
    assert "Power 2012. doi:10.1/a" in markdown
    assert r"a_\* and \<b>" in markdown
    assert bibtex == "@article{fox}\n\n@article{power}\n"


def test_a_text_goes_once_no_subject_has_it(tmp_path):
    write_citations(tmp_path, "01", [GSR])
    write_citations(tmp_path, "02", [GSR])
    write_citations(tmp_path, "01", [SCRUB])
    assert "Recipe gsr" in written(tmp_path)[0]
    write_citations(tmp_path, "02", [SCRUB])
    assert "Recipe gsr" not in written(tmp_path)[0]
    assert written(tmp_path)[1] == "@article{power}\n"
