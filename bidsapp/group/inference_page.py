"""The part of group.html that shows each test as a paper would."""

import base64
import io
import logging
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from bidsapp.group.inference import Result
from bidsapp.group.options import Options
from bidsapp.group.statistics.edges import edge_ends, to_matrix
from bidsapp.group.statistics.qcfc import ALPHA
from bidsapp.reports.figures import network_order
from bidsapp.version import __version__

Row = dict[str, Any]
_MOST_DRAWN = 100
_MOST_LISTED = 10
#: To which t and F are rounded for the figure.
_STEP = 0.1
#: From the strictest claim down. An edge's place in this list, from 1, is its mark in the matrix.
_CORRECTIONS = {
    "pfwe": f"family-wise p \N{LESS-THAN OR EQUAL TO} {ALPHA}",
    "q": f"FDR q \N{LESS-THAN OR EQUAL TO} {ALPHA}",
    "pnbs": f"in a component with p \N{LESS-THAN OR EQUAL TO} {ALPHA}",
}
_REFERENCES = {
    "Benjamini and Hochberg 1995": "Benjamini Y, Hochberg Y (1995). Controlling the false discovery rate: a practical "
    "and powerful approach to multiple testing. Journal of the Royal Statistical Society B 57:289-300.",
    "Freedman and Lane 1983": "Freedman D, Lane D (1983). A nonstochastic interpretation of reported significance "
    "levels. Journal of Business & Economic Statistics 1:292-298. doi:10.1080/07350015.1983.10509354",
    "Johnson et al. 2007": "Johnson WE, Li C, Rabinovic A (2007). Adjusting batch effects in microarray expression "
    "data using empirical Bayes methods. Biostatistics 8:118-127. doi:10.1093/biostatistics/kxj037",
    "Nygaard et al. 2016": "Nygaard V, Rødland EA, Hovig E (2016). Methods that remove batch effects while retaining "
    "group differences may lead to exaggerated confidence in downstream analyses. Biostatistics 17:29-39. "
    "doi:10.1093/biostatistics/kxv027",
    "Winkler et al. 2014": "Winkler AM, Ridgway GR, Webster MA, Smith SM, Nichols TE (2014). Permutation inference for "
    "the general linear model. NeuroImage 92:381-397. doi:10.1016/j.neuroimage.2014.01.060",
    "Winkler et al. 2015": "Winkler AM, Webster MA, Vidaurre D, Nichols TE, Smith SM (2015). Multi-level block "
    "permutation. NeuroImage 123:253-268. doi:10.1016/j.neuroimage.2015.05.092",
    "Yu et al. 2018": "Yu M, Linn KA, Cook PA, et al. (2018). Statistical harmonization corrects site effects in "
    "functional connectivity measurements from multi-site fMRI data. Human Brain Mapping 39:4213-4227. "
    "doi:10.1002/hbm.24241",
    "Zalesky et al. 2010": "Zalesky A, Fornito A, Bullmore ET (2010). Network-based statistic: identifying differences "
    "in brain networks. NeuroImage 53:1197-1207. doi:10.1016/j.neuroimage.2010.06.041",
}


def _methods(result: Result, options: Options) -> Iterator[str]:
    design, measure, stat = result.design, result.measure, result.statistic
    assert design
    model, n = design.models[result.term], options.test_permutations
    kind = "edges" if measure.of_edges else "parcels"
    rows = f"{len(design.rows)} sessions of " * design.is_paired + f"{design.n_subjects} subjects"
    yield (
        f"With boldwash {__version__}, {measure.wording} (atlas {measure.names.atlas}, recipe {measure.names.recipe}) "
        f"was fitted in {rows} by the linear model {design.formula}"
        f"{', with an intercept for each subject' * design.is_paired}, and {result.term.text} "
        f"({design.comparison(result.term)}) was tested by {'F' if stat == 'F' else 'a two-sided t'} on "
        f"{f'{model.rank} and ' * (stat == 'F')}{model.dof} degrees of freedom."
    )
    if options.harmonize:
        yield (
            f"Values were first harmonized over {options.harmonize} by ComBat (Johnson et al. 2007; Yu et al. 2018), "
            f"keeping the other terms' effects, and {options.harmonize} stayed in the model (Nygaard et al. 2016)."
            " For all p values, the statistic was scaled down by ComBat's shrinkage of residuals."
        )
    if n:
        yield (
            f"The family-wise error rate over {np.isfinite(result.stats[stat]).sum():,} {kind} was controlled by the "
            f"largest {'F' if stat == 'F' else '|t|'} in each of {n:,} permutations of residuals "
            "(Freedman and Lane 1983; Winkler et al. 2014)."
        )
    if n and (design.is_paired or design.has_relatives):
        block = "subject's sessions" if design.is_paired else f"{options.blocks}'s subjects"
        own_p = " They also gave the uncorrected p values." * design.has_relatives
        yield f"Permutations kept each {block} together (Winkler et al. 2015).{own_p}"
    if n or not design.has_relatives:
        yield f"The false discovery rate was controlled over the {kind} (Benjamini and Hochberg 1995)."
    if "pnbs" in result.stats:
        yield (
            f"Edges with p < {options.nbs_threshold:g} formed connected components"
            f"{', for each sign apart' * (stat == 't')}"
            ", whose numbers of edges were held against each permutation's largest (Zalesky et al. 2010)."
        )


def _passes(result: Result, correction: str) -> np.ndarray:
    return result.stats.get(correction, np.ones(len(result.stats["p"]))) <= ALPHA


def _strongest(result: Result, among: np.ndarray, count: int) -> np.ndarray:
    chosen = np.flatnonzero(among)
    return chosen[np.argsort(-np.abs(result.stats[result.statistic][chosen]), kind="stable")[:count]]


def _glass_brain(result: Result, shown: np.ndarray, limit: float) -> str:
    """Edges or parcels, coloured by their statistic, as a PNG in base64."""
    logging.getLogger("matplotlib").setLevel(logging.ERROR)  # It warns where it cannot cache its list of fonts.
    from matplotlib.figure import Figure
    from nilearn import plotting

    figure, centres = Figure((7.5, 2.6)), result.measure.nodes.centres_mm
    values = result.stats[result.statistic][shown]
    common = {"axes": figure.add_axes((0, 0, 1, 1)), "figure": figure, "display_mode": "lzr", "colorbar": False}
    with warnings.catch_warnings(action="ignore"):
        if result.measure.of_edges:
            parcels, ends = np.unique([end[shown] for end in edge_ends(len(centres))], return_inverse=True)
            matrix, (first, second) = np.zeros((len(parcels), len(parcels))), ends.reshape(2, -1)
            matrix[first, second] = matrix[second, first] = values
            style = {"edge_cmap": "RdBu_r", "edge_vmin": -limit, "edge_vmax": limit, "edge_kwargs": {"linewidth": 1}}
            plotting.plot_connectome(matrix, centres[parcels], "#1b2430", 8, **style, **common)
        else:
            style = {"node_cmap": "RdBu_r", "node_vmin": -limit, "node_vmax": limit}
            plotting.plot_markers(values, centres[shown], 30, **style, **common)
        figure.savefig(picture := io.BytesIO(), format="png", dpi=130, metadata={"Software": None})
    return base64.b64encode(picture.getvalue()).decode()


def _brain(result: Result, limit: float) -> Row:
    """What survives any correction, or why that is not drawn."""
    measure = result.measure
    surviving = np.any([_passes(result, correction) for correction in _CORRECTIONS], axis=0)
    if not surviving.any():
        return {"picture": None, "caption": "None. That does not show that there is no effect."}
    placed = np.isfinite(measure.nodes.centres_mm).all(axis=1)
    placed = np.all([placed[end] for end in edge_ends(len(placed))], axis=0) if measure.of_edges else placed
    is_standard = (
        dict(measure.names.space).get("space", "").startswith(("MNI152", "MNI305", "MNIColin", "fsLR", "fsav"))
    )
    if not is_standard or not (surviving & placed).any():
        return {"picture": None, "caption": "Not drawn, as the parcels' places in MNI space are not known."}
    shown = _strongest(result, surviving & placed, _MOST_DRAWN if measure.of_edges else len(placed))
    counts = (f"{n:,} {words}" for p, words in _CORRECTIONS.items() if (n := _passes(result, p).sum()))
    caption = f"{'; '.join(counts)}." + f" The {len(shown)} strongest are drawn." * bool(len(shown) < surviving.sum())
    return {"picture": _glass_brain(result, shown, limit), "caption": caption}


def _peaks(result: Result) -> list[Row]:
    names = result.measure.nodes.names
    ends = edge_ends(len(names)) if result.measure.of_edges else [np.arange(len(names))]
    return [
        {
            "name": " \N{EN DASH} ".join(names[end[at]] for end in ends),
            **{key: v[at] for key, v in result.stats.items()},
        }
        for at in _strongest(result, ~np.isnan(result.stats[result.statistic]), _MOST_LISTED)
    ]


def _drawn(result: Result, limit: float) -> Row:
    """The statistic in order of network, and the strictest correction that each value passes."""
    nodes, order = result.measure.nodes, network_order(result.measure.nodes.networks)
    marks = np.select([_passes(result, correction) for correction in _CORRECTIONS], [1.0, 2.0, 3.0])
    values, marks = (
        to_matrix(each)[np.ix_(order, order)] if result.measure.of_edges else each[None, order]
        for each in (result.stats[result.statistic], marks)
    )
    return {
        "statistic": result.statistic,
        "limit": limit,
        "step": _STEP,
        "values": np.nan_to_num(np.rint(values / _STEP).clip(-32767, 32767), nan=-32768).astype(np.int16),
        "marks": np.nan_to_num(marks).astype(np.uint8),
        "corrections": list(_CORRECTIONS.values()),
        "parcels": [nodes.names[at] for at in order],
        "networks": [nodes.networks[at] for at in order],
    }


def _section(result: Result, options: Options) -> Row:
    section = {"title": result.measure.title, "term": result.term.text, "conclusion": result.conclusion}
    if not result.design or np.isnan(result.stats[result.statistic]).all():
        return section | {"comparison": "", "notes": result.notes * bool(result.design), "drawn": None}
    limit = float(np.ceil(max(np.nanpercentile(np.abs(result.stats[result.statistic]), 99.5), 3)))
    methods, pairs = " ".join(_methods(result, options)), result.by_network()
    return section | {
        "comparison": result.design.comparison(result.term),
        "notes": result.notes,
        "of_edges": result.measure.of_edges,
        "drawn": _drawn(result, limit),
        "brain": _brain(result, limit),
        "networks": list(dict.fromkeys(row[key] for key in ("network", "other_network") for row in pairs if row[key])),
        "pairs": {(row["network"], row["other_network"]): row for row in pairs},
        "components": [one for at, one in enumerate(result.components) if at < 3 or one.p <= ALPHA],
        "n_components": len(result.components),
        "peaks": _peaks(result),
        "methods": methods,
        "references": [text for key, text in _REFERENCES.items() if key in methods],
    }


def sections(results: Sequence[Result], options: Options) -> list[Row]:
    """For the template. What lies under ``drawn`` is for the script."""
    return [_section(result, options) for result in results]
