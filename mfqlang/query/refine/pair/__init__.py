"""Two coupled buffers: one stays exact, and the other becomes a variable that steps between ever closer levels.

method    chooses the exact buffer, climbs, and tries the other way if that fell short
cells     the refinement: the mesh of a rung, and the errors that no rung shows
queue     the ordinary queue that stands for the pair on one mesh
reach     whether each buffer is stable, and where a wide or infinite one is cut
coupling  the thresholds of both buffers, and their flows where a level is held at one
algebra   small builders of terms
"""
