"""The three case studies of Girigoudar, Hou and Roald's paper, on any study."""
