"""What the paths of a network need beyond those of one queue. `network_blueprint.py` puts it together.

focus    the buffer that a measure is about
gauges   the levels, and the sums of levels, that terms compare with thresholds
holding  flows that are mixed while a gauge is held on a threshold
engine/  the compiled event loop
"""
