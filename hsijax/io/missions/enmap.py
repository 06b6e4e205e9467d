"""EnMAP, as GeoTIFF, COG, JPEG 2000 or ENVI. A renamed product in its layout counts as EnMAP."""

from hsijax.io.missions.dlr import Mission

READERS = Mission("EnMAP", pattern="", radiance_unit="W/m2/sr/nm").readers
