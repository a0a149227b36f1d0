// A quarter of a ring. ring.msh is its mesh from Gmsh 4.15.
Point(1) = {0, 0, 0}; Point(2) = {1, 0, 0}; Point(3) = {2, 0, 0};
Point(4) = {0, 2, 0}; Point(5) = {0, 1, 0};
Line(1) = {2, 3}; Circle(2) = {3, 1, 4}; Line(3) = {4, 5}; Circle(4) = {5, 1, 2};
Curve Loop(1) = {1:4}; Plane Surface(1) = {1};
Physical Surface("ring") = {1}; Physical Curve("inner") = {4}; Physical Curve("outer") = {2};
MeshSize{2:5} = 0.45; Mesh.ElementOrder = 2;
