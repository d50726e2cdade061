"""The papers that a Methods paragraph may cite."""

_MRM = "Magn Reson Med"
REFERENCES = {
    "Barnett et al. 2019": "doi:10.1137/18M120885X",
    "Breuer et al. 2005": "doi:10.1002/mrm.20430",
    "Breuer et al. 2006": "doi:10.1002/mrm.20787",
    "Breuer et al. 2009": "doi:10.1002/mrm.22066",
    "Buehrer et al. 2007": "doi:10.1002/mrm.21237",
    "Cauley et al. 2014": "doi:10.1002/mrm.24898",
    "Friedman and Glover 2006": "J Magn Reson Imaging 23:827–839",
    "Greve et al. 2011": "doi:10.1002/mrm.22691",
    "Griswold et al. 2002": f"{_MRM} 47:1202–1210",
    "Hutton et al. 2012": "doi:10.1371/journal.pone.0052075",
    "Kellman and McVeigh 2005": f"{_MRM} 54:1439–1447",
    "Pruessmann et al. 1999": f"{_MRM} 42:952–962",
    "Robson et al. 2008": f"{_MRM} 60:895–907",
    "Triantafyllou et al. 2016": "doi:10.1002/mrm.26041",
    "Uecker et al. 2014": "doi:10.1002/mrm.24751",
}


def cited_in(text: str) -> list[str]:
    return [f"{name}, {where}" for name, where in REFERENCES.items() if name in text]
