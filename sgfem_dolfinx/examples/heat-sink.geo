// A copper spreader, glued with paste onto an aluminium block with a notch.
// gmsh -2 heat-sink.geo
h = 0.25;
Point(1) = {0, 0, 0, h};      Point(2) = {1.5, 0, 0, h};    Point(3) = {1.5, 0.5, 0, h};
Point(4) = {2.5, 0.5, 0, h};  Point(5) = {2.5, 0, 0, h};    Point(6) = {4, 0, 0, h};
Point(7) = {4, 1, 0, h};      Point(8) = {3, 1, 0, h};      Point(9) = {1, 1, 0, h};
Point(10) = {0, 1, 0, h};     Point(11) = {3, 1.15, 0, h};  Point(12) = {1, 1.15, 0, h};
Point(13) = {3, 1.6, 0, h};   Point(14) = {2.2, 1.6, 0, h}; Point(15) = {1.4, 1.6, 0, h};
Point(16) = {1, 1.6, 0, h};
For i In {1:9}
  Line(i) = {i, i + 1};
EndFor
Line(10) = {10, 1};  Line(11) = {8, 11};  Line(12) = {11, 12}; Line(13) = {12, 9};
Line(14) = {11, 13}; Line(15) = {13, 14}; Line(16) = {14, 15}; Line(17) = {15, 16};
Line(18) = {16, 12};
Curve Loop(1) = {1:10};           Plane Surface(1) = {1};
Curve Loop(2) = {11, 12, 13, -8}; Plane Surface(2) = {2};
Curve Loop(3) = {14:18, -12};     Plane Surface(3) = {3};
Physical Surface("aluminium", 1) = {1};
Physical Surface("paste", 2) = {2};
Physical Surface("copper", 3) = {3};
Physical Curve("cooler", 11) = {1, 5};
Physical Curve("chip", 12) = {16};
