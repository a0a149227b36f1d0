"""What Abaqus's keywords mean for a mesh. Names are in lower case, without blanks or hyphens."""

from collections.abc import Iterable

#: The keywords that are read, with the parameters that each may have.
PARAMETERS = {
    "node": ["nset", "input", "system"],
    "element": ["type", "elset", "input"],
    "nset": ["nset", "elset", "generate", "instance", "input", "internal", "unsorted"],
    "elset": ["elset", "generate", "instance", "input", "internal", "unsorted"],
    "surface": [
        *("name", "type", "combine", "internal", "trim", "property", "regiontype"),
        *("filletradius", "maxratio", "nooffset", "nothick", "scalethick"),
    ],
    "include": ["input"],
    "system": [],
    "part": ["name"],
    "endpart": ["name"],
    "assembly": ["name"],
    "endassembly": ["name"],
    "instance": ["name", "part"],
    "endinstance": ["name"],
}

#: These make or move nodes or elements in ways that only Abaqus can follow.
GENERATORS = (
    *("ngen", "nfill", "ncopy", "nmap", "elgen", "elcopy", "import", "adjust", "imperfection"),
    *("parametershapevariation", "symmetricmodelgeneration"),
)

#: How the keywords start that hold no mesh, though their data may name nodes, elements or sets.
_WITHOUT_MESH = """
    acoustic adaptive amplitude anisotropic anneal aqua asymmetric axial base beam biaxial blockage
    bond boundary brittle buckle bulk caddedmass capacity capcreep caphardening capplasticity
    castiron cavity cecharge cecurrent centroid cfilm cflow cflux change characteristic clay
    clearance cload cohesive combinatorial combined complex composite concentration concrete
    conductivity connector constraint contact contour controls conwep correlation cosimulation
    coupled coupling cradiate creep crush cure cycled cyclic daddedmass damage damping dashpot
    debond decharge decurrent deformation dempotential density depvar design detonation dflow dflux
    diagnostics dielectric diffusivity direct discrete display distributing distribution dload
    domain drag drucker dsa dsecharge dsecurrent dsflow dsflux dsload dynamic elastic electric
    electromagnetic elementmatrix elementoperator elementoutput elementprogressive elementrecovery
    elementresponse elementuser elfile elprint embedded emissivity energy enrichment eos epjoint
    equation equivalent eulerian event expansion external extreme fabric fail fastener field file
    film filter fixed flexible flow fluid foundation fracture frame frequency friction gap gas gel
    geostatic global heading heat hourglass hyperelastic hyperfoam hypoelastic hysteresis impedance
    incident inelastic inertia initial integrated interface joint joule kappa kinematic latent load
    lowdensity magnetic mapsolution mass material matrix meanfield media membrane modal model mohr
    moisture molecular monitor motion mpc mullins noanalysis nocompression nodal nodefile nodeoutput
    nodeprint noderesponse nonlinear nonstructural normal notension octree orientation ornl output
    parameter perfectly periodic permanent permeability physical piezo pipe planar plastic plyfabric
    pore porous post potential preprint pressure prestress pretension print probability property psd
    radiate radiation random rate ratios reaction rebar reflection release response restart retained
    rigid rotary section select sensor sfilm sflow shear shell simpedance simple slide sload soils
    solid solubility solution solver sorption specific spectrum sph spring sradiate static steady
    subcycling submodel substructure superelastic surfacebehavior surfaceflaw surfaceinteraction
    surfaceproperty surfacesection surfacesmoothing swelling symmetricresults table temperature
    tensile tension thermal tie time torque tracer transform transport transverse triaxial trs
    turbulence uel undex uniaxial unloading user variable view visco viscosity viscous void
    volumetric wave wear wind
"""
_STARTS = tuple(_WITHOUT_MESH.split())


def completions(word: str, names: Iterable[str]) -> list[str]:
    """The names that a word can stand for: Abaqus lets each be cut short."""
    longer = [name for name in names if word and name.startswith(word)]
    return [word] if word in longer else longer


def holds_no_mesh(keyword: str) -> bool:
    """Whether that is known of a keyword that is neither read nor a generator."""
    return keyword.startswith(_STARTS) or bool(completions(keyword, _STARTS))
