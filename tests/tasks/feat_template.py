"""A first-level FEAT template."""


def template(evs, contrasts, **changes):
    """Three-column EVs with derivatives, the t ``contrasts`` (a weight for each EV), and an F test of them all."""
    settings = {"version": "6.00", "level": 1, "analysis": 7, "outputdir": '""', "tr": 0.8, "npts": 437, "ndelete": 0}
    settings |= {"mc": 0, "st": 0, "norm_yn": 0, "temphp_yn": 1, "paradigm_hp": 100, "smooth": 0, "prewhiten_yn": 1}
    settings |= {"evs_orig": len(evs), "evs_real": 2 * len(evs), "evs_vox": 0, "con_mode": "orig"}
    settings |= {"ncon_orig": len(contrasts), "nftests_orig": int(bool(contrasts))}
    for ev, name in enumerate(evs, 1):
        settings |= {f"evtitle{ev}": f'"{name}"', f"shape{ev}": 3, f"convolve{ev}": 3, f"convolve_phase{ev}": 0}
        settings |= {f"tempfilt_yn{ev}": 1, f"deriv_yn{ev}": 1, f"custom{ev}": f'"../EVs/{name}.txt"'}
        settings |= {f"ortho{ev}.{other}": 0 for other in range(len(evs) + 1)}
    for number, (name, weights) in enumerate(contrasts.items(), 1):
        settings |= {f"conname_orig.{number}": f'"{name}"', f"ftest_orig1.{number}": 1}
        settings |= {f"con_orig{number}.{ev}": weight for ev, weight in enumerate(weights, 1)}
    return "".join(f"# {key}\nset fmri({key}) {value}\n\n" for key, value in (settings | changes).items())
