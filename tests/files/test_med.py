import io

import h5py
import meshio
import numpy as np
import pytest
from helpers import COMM
from small_meshes import (
    LEFT_CELLS,
    LEFT_END,
    POINTS,
    RIGHT_CELLS,
    TRIANGLES,
    assert_refused,
    read,
    written,
)

import sgfem_dolfinx as sg

pytestmark = pytest.mark.ranks

STEP = "ENS_MAA/mesh/-0000000000000000001-0000000000000000001"


def med_file(folder, edit):
    """meshio's file of a mesh with the groups soft, hard and inlet, after an `edit` in HDF5."""
    blocks = [("triangle", TRIANGLES), ("line", [(0, 3)])]
    data = {"cell_tags": [[-1, -1, -2, -2], [-3]], "k": [[5, 5, 6, 6], [0]]}
    mesh = meshio.Mesh(POINTS, blocks, cell_data=data)
    mesh.cell_tags = {-1: ["soft"], -2: ["hard"], -3: ["inlet"]}
    content = io.BytesIO()
    meshio.med.write(content, mesh)
    with h5py.File(content, "r+") as file:
        edit(file)
    return written(folder, "layers.med", content.getvalue())


def test_families_without_groups(folder):
    def drop_groups(file):
        for family in file["FAS/mesh/ELEME"].values():
            del family["GRO"]

    path = med_file(folder, drop_groups)
    assert read(path).cells == read(path, cell_tags="k").cells == {5: LEFT_CELLS, 6: RIGHT_CELLS}
    assert read(path, cell_tags="families").cells == {-1: LEFT_CELLS, -2: RIGHT_CELLS}


@pytest.mark.parametrize("encoding", ["utf-8", "latin-1"])
def test_names_with_accents(folder, encoding):
    def rename(file):
        family = file["FAS/mesh/ELEME/FAM_-3_inlet"]
        del family["GRO/NOM"]
        family["GRO/NOM"] = np.frombuffer("Entrée".encode(encoding).ljust(80), np.int8)
        file["FAS/mesh/ELEME"].move("FAM_-3_inlet", "FAM_-3_Entrée".encode(encoding))

    mesh = read(med_file(folder, rename))
    assert mesh.facets["Entrée"] == LEFT_END and mesh.cells["hard"] == RIGHT_CELLS


def test_a_choice_among_meshes_in_python_and_in_a_problem_file(folder):
    def add_mesh(file):
        for section in ("ENS_MAA", "FAS"):
            file.copy(f"{section}/mesh", f"{section}/large")
        file[STEP.replace("mesh", "large") + "/NOE/COO"][:] *= 2

    path = med_file(folder, add_mesh)
    assert_refused(path, "the meshes 'large', 'mesh'; choose with mesh_name")
    assert_refused(path, "did you mean 'large'", mesh_name="larg")
    assert read(path, mesh_name="mesh", facet_file=path).facets["inlet"] == LEFT_END
    assert read(path, mesh_name="large").facets["inlet"] == [(0, 1)]
    text = """mesh = { file = "layers.med", mesh_name = "large" }
        coefficient = { value = 1 }
        goal = { density = "region('soft')" }
        boundary = { dirichlet = 1 }"""
    problem, _ = sg.read_problem(written(folder, "large.toml", text), COMM)
    assert sg.solve(sg.Discretization(problem)).goal_value == pytest.approx(4)


def test_the_cause_of_a_refusal_is_named(folder):
    for edit, cause in [
        (lambda file: file[STEP].move("MAI/TR3", "MAI/QU4"), "cells of MED's type QU4"),
        (lambda file: file[STEP].create_group("NEW"), "a part 'NEW', which is not read"),
        (lambda file: file[STEP].pop("NOE"), "has no nodes"),
        (lambda file: file.copy(STEP, "ENS_MAA/mesh/later"), "has 2 time steps"),
        (lambda file: file.pop("ENS_MAA"), "holds no mesh"),
    ]:
        assert_refused(med_file(folder, edit), cause)
    assert_refused(written(folder, "text.med", "nodes"), "HDF5, which cannot open")
    assert_refused(written(folder, "nothing.med", ""), "it is empty")
    pointer = "version https://git-lfs.github.com/spec/v1\n"
    assert_refused(written(folder, "pointer.med", pointer), "git lfs pull")
