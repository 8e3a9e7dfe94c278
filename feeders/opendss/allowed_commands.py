"""What of the OpenDSS language reaches the engine. All else is skipped or refused."""


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


CUSTOMERS = ("load", "pvsystem", "generator")
PASSIVE = ("line", "transformer", "autotrans", "capacitor", "reactor", "fault")
PROTECTION = ("fuse", "relay", "recloser")
METERS = _words("energymeter sensor")
"""Kept only for the commands in ``METERED_COMMANDS``."""

BUILT = _words(
    "vsource regcontrol capcontrol swtcontrol linecode wiredata cndata tsdata linespacing linegeometry "
    "xfmrcode"
).union(CUSTOMERS, PASSIVE, PROTECTION, METERS)
IGNORED = _words(
    "loadshape tshape priceshape growthshape xycurve tcc_curve spectrum dynamicexp monitor fmonitor"
)
"""Classes with no effect on a power flow at given loads. Any class in neither set cannot be modelled."""

NEWER_CLASSES = ("fmonitor", "windgen", "generic5", "storage2", "pvsystem2", "invcontrol2")
"""Known to other builds of OpenDSS only."""

DROPPED_PROPERTIES = _words(
    "yearly daily duty growth cvrcurve tyearly tdaily tduty effcurve p-tcurve spectrum dynamiceq dynout "
    "controlsignal debugtrace userdata shaftdata"
)
LIBRARY_PROPERTIES = _words("usermodel shaftmodel")
"""These would load a DLL."""

PROTECTION_PROPERTIES = _words(
    "monitoredobj monitoredterm switchedobj switchedterm action state normal enabled like"
)
"""Protection never trips here, but it may hold a switch open."""

METERED_COMMANDS = _words("allocateloads reconductor reduce remove")
BASE_COMMANDS = _words("calcvoltagebases setkvbase")
"""These may fail: the voltage bases are then derived."""

PLAIN_COMMANDS = _words("makebuslist reprocessbuses makeposseq setloadandgenkv").union(
    METERED_COMMANDS, BASE_COMMANDS
)
NEWER_COMMANDS = ("fncspublish", "updatestorage2", "calcincmatrix_o", "tear_circuit", "aggregateprofiles")

OPTIONS = _words(
    "voltagebases allocationfactors cfactors numallociterations earthmodel cktmodel longlinecorrection "
    "loadmult genmult controlmode %normal maxcontroliter maxiterations keeplist reduceoption keepload zmag"
)
