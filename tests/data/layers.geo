// Two layers side by side. "all" and "ends" overlap other groups.
// The .msh files beside this one are its mesh as Gmsh 4.15 writes it in each format.
h = 0.3;
Point(1) = {0, 0, 0, h}; Point(2) = {0.4, 0, 0, h}; Point(3) = {1, 0, 0, h};
Point(4) = {1, 0.5, 0, h}; Point(5) = {0.4, 0.5, 0, h}; Point(6) = {0, 0.5, 0, h};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 5};
Line(5) = {5, 6}; Line(6) = {6, 1}; Line(7) = {2, 5};
Curve Loop(1) = {1, 7, 5, 6}; Plane Surface(1) = {1};
Curve Loop(2) = {7, -4, -3, -2}; Plane Surface(2) = {2};  // clockwise
Physical Surface("steel", 1) = {1}; Physical Surface("foam", 2) = {2};
Physical Surface("all", 3) = {1, 2};
Physical Curve("ends", 10) = {3, 6}; Physical Curve("inlet", 11) = {6};
Physical Curve("outlet", 12) = {3}; Physical Curve("joint", 13) = {7};
