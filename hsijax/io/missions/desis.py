"""DESIS, which has EnMAP's layout."""

from hsijax.io.missions.dlr import Mission

READERS = Mission("DESIS", pattern="DESIS", radiance_unit="mW/cm2/sr/um").readers
