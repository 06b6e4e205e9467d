"""Hyperspectral products, with a module for each."""

from hsijax.io.missions import aviris, desis, emit, enmap, hyperion, neon, prisma, tanager, wyvern
from hsijax.io.reader import Reader

READERS: tuple[Reader, ...] = (
    *desis.READERS,
    *enmap.READERS,
    hyperion.READER,
    *wyvern.READERS,
    emit.READER,
    *aviris.READERS,
    prisma.READER,
    neon.READER,
    tanager.READER,
)
