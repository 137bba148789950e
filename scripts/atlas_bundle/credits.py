"""Whom to cite for each atlas, and on what terms it may be used."""

from typing import NamedTuple


class Credit(NamedTuple):
    license: str
    references: tuple[str, ...]


_SCHAEFER = (
    "Schaefer A et al. (2018). Local-global parcellation of the human cerebral cortex from intrinsic functional "
    "connectivity MRI. Cerebral Cortex 28:3095-3114. doi:10.1093/cercor/bhx179"
)
_YEO = (
    "Yeo BTT et al. (2011). The organization of the human cerebral cortex estimated by intrinsic functional "
    "connectivity. Journal of Neurophysiology 106:1125-1165. doi:10.1152/jn.00338.2011"
)
_GLASSER = (
    "Glasser MF et al. (2016). A multi-modal parcellation of human cerebral cortex. Nature 536:171-178. "
    "doi:10.1038/nature18933"
)
_GORDON = (
    "Gordon EM et al. (2016). Generation and evaluation of a cortical area parcellation from resting-state "
    "correlations. Cerebral Cortex 26:288-303. doi:10.1093/cercor/bhu239"
)
_POWER = (
    "Power JD et al. (2011). Functional network organization of the human brain. Neuron 72:665-678. "
    "doi:10.1016/j.neuron.2011.09.006"
)
_MARKOV = (
    "Markov NT et al. (2014). A weighted and directed interareal connectivity matrix for macaque cerebral cortex. "
    "Cerebral Cortex 24:17-36. doi:10.1093/cercor/bhs270"
)
_FISCHL = (
    "Fischl B et al. (2002). Whole brain segmentation: automated labeling of neuroanatomical structures in the human "
    "brain. Neuron 33:341-355. doi:10.1016/S0896-6273(02)00569-X"
)
_GRAYORDINATES = (
    "Glasser MF et al. (2013). The minimal preprocessing pipelines for the Human Connectome Project. NeuroImage "
    "80:105-124. doi:10.1016/j.neuroimage.2013.04.127"
)
_TIAN = (
    "Tian Y et al. (2020). Topographic organization of the human subcortex unveiled with functional connectivity "
    "gradients. Nature Neuroscience 23:1421-1432. doi:10.1038/s41593-020-00711-6"
)
_DESIKAN = (
    "Desikan RS et al. (2006). An automated labeling system for subdividing the human cerebral cortex on MRI scans "
    "into gyral based regions of interest. NeuroImage 31:968-980. doi:10.1016/j.neuroimage.2006.01.021"
)
_DESTRIEUX = (
    "Destrieux C et al. (2010). Automatic parcellation of human cortical gyri and sulci using standard anatomical "
    "nomenclature. NeuroImage 53:1-15. doi:10.1016/j.neuroimage.2010.06.010"
)
_ECONOMO = (
    "Scholtens LH et al. (2018). An MRI Von Economo-Koskinas atlas. NeuroImage 170:249-256. "
    "doi:10.1016/j.neuroimage.2016.12.069"
)
_BRAINSPACE = (
    "Vos de Wael R et al. (2020). BrainSpace: a toolbox for the analysis of macroscale gradients in neuroimaging and "
    "connectomics datasets. Communications Biology 3:103. doi:10.1038/s42003-020-0794-7"
)
_SUIT = (
    "Diedrichsen J et al. (2009). A probabilistic MR atlas of the human cerebellum. NeuroImage 46:39-46. "
    "doi:10.1016/j.neuroimage.2009.01.045"
)
_BUCKNER = (
    "Buckner RL et al. (2011). The organization of the human cerebellum estimated by intrinsic functional "
    "connectivity. Journal of Neurophysiology 106:2322-2345. doi:10.1152/jn.00339.2011"
)
_KING = (
    "King M et al. (2019). Functional boundaries in the human cerebellum revealed by a multi-domain task battery. "
    "Nature Neuroscience 22:1371-1378. doi:10.1038/s41593-019-0436-x"
)
_DIFUMO = (
    "Dadi K et al. (2020). Fine-grain atlases of functional modes for fMRI analysis. NeuroImage 221:117126. "
    "doi:10.1016/j.neuroimage.2020.117126"
)
_MIDB = (
    "Hermosillo RJM et al. (2024). A precision functional atlas of personalized network topography and probabilities. "
    "Nature Neuroscience 27:1000-1013. doi:10.1038/s41593-024-01596-5"
)
_MYERS = "Myers MJ et al. (2023). Functional parcellation of the neonatal brain. bioRxiv. doi:10.1101/2023.11.10.566629"
MICAPIPE = (
    "Cruces RR et al. (2022). Micapipe: a pipeline for multimodal neuroimaging and connectome analysis. NeuroImage "
    "263:119612. doi:10.1016/j.neuroimage.2022.119612"
)

_UNSTATED = "None stated for the atlas; its repository is BSD-3-Clause"
# Outputs hold a copy of the atlas and get shared, so this must tell their next reader what to do.
_HCP = (
    "WU-Minn HCP Open Access Data Use Terms (https://www.humanconnectome.org/study/hcp-young-adult/document/"
    "wu-minn-hcp-consortium-open-access-data-use-terms), which ask publications for this acknowledgment: "
    '"Data were provided [in part] by the Human Connectome Project, WU-Minn Consortium (Principal Investigators: David '
    "Van Essen and Kamil Ugurbil; 1U54MH091657) funded by the 16 NIH Institutes and Centers that support the NIH "
    "Blueprint for Neuroscience Research; and by the McDonnell Center for Systems Neuroscience at Washington "
    'University."'
)
_FREESURFER = "FreeSurfer Software License"
CREDITS = {
    "schaefer": Credit("MIT", (_SCHAEFER,)),
    "yeo": Credit(f"MIT; on fsLR, {_HCP}", (_YEO,)),
    "dcan-yeo": Credit(_UNSTATED, (_YEO,)),
    "glasser": Credit(_HCP, (_GLASSER,)),
    "gordon": Credit(_UNSTATED, (_GORDON,)),
    "power": Credit("None stated; published coordinates", (_POWER,)),
    "dcan-power": Credit(_UNSTATED, (_POWER,)),
    "markov": Credit(_UNSTATED, (_MARKOV,)),
    "subcortex": Credit("HCP Pipelines licence (BSD-style)", (_FISCHL, _GRAYORDINATES)),
    "tian": Credit("Melbourne Subcortex Atlas licence: free use with citation", (_TIAN,)),
    "aparc": Credit(_FREESURFER, (_DESIKAN,)),
    "aparc-a2009s": Credit(_FREESURFER, (_DESTRIEUX,)),
    "economo": Credit("None stated for the atlas", (_ECONOMO,)),
    "vosdewael": Credit("BSD-3-Clause", (_BRAINSPACE,)),
    "suit": Credit(
        "CC BY-NC 3.0 (non-commercial use only), and the terms of DiedrichsenLab/cerebellar_atlases", (_SUIT,)
    ),
    "buckner": Credit("CC BY-ND", (_BUCKNER,)),
    "mdtb": Credit("CC BY-ND", (_KING,)),
    "harvard-oxford": Credit("FSL's terms for its atlases", (_DESIKAN,)),
    "midb": Credit(_UNSTATED, (_MIDB,)),
    "myerslabonte": Credit(_UNSTATED, (_MYERS,)),
    "difumo": Credit("Non-commercial use only", (_DIFUMO,)),
}
