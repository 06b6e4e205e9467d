"""Spectral libraries and wavelength tables."""

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal

from hsijax import io
from hsijax.errors import UserError
from hsijax.io.tables.wavelengths import read_bands

WAVELENGTHS = [400.5, 500, 1200.25]
SPECTRA = np.array([[0.1, np.nan, 0.3], [0.4, 0.5, 0.6]], np.float32)
DELETED = np.nan_to_num(SPECTRA, nan=-1.23e34)

TABLES = {
    "one column": b"400.5\n500\n1200.25\n",
    "one line": b"400.5, 500, 1200.25",
    "micrometres": b"# centres\n0.4005\n0.5\n1.20025\n",
    "decimal commas": b"wavelength\n400,5\n500\n1200,25\n",
    "titled": b"My sensor\n\nband,fwhm,Wavelength (nm)\n1,9,400.5\n2,9,500\n3,9,1200.25\n,,\n",
    "european": "band;Wellenlänge\r\n1;400,5\r\n2;500\r\n3;1.200,25\r\n".encode("cp1252"),
    "thousands": b'band,nm\n1,400.5\n2,500\n3,"1,200.25"\n',
    "utf-16": "band\tcentre\n1\t400.5\n2\t500\n3\t1200.25\n".encode("utf-16"),
    "spc": b"FILE bands\n-----\n400.5 9 0.9 0.5 2\n500 9 0.9 0.5 3\n1200.25 9 0.9 0.5 4\n",
}
LIBRARIES = {
    "columns": "wavelength,grass,sand\n400.5,0.1,0.4\n500,,0.5\n1200.25,0.3,0.6\n",
    "semicolons": "µm;grass;sand\n0,4005;0,1;0,4\n0,5;-1,23E+34;0,5\n1,20025;0,3;0,6\n",
    "units": "centre,grass,sand\nnm,-,-\n400.5,0.1,0.4\n500,,0.5\n1200.25,0.3,0.6\n",
    "rows": "name,400.5,500,1200.25\ngrass,0.1,NaN,0.3\nsand,0.4,0.5,0.6\n",
}


def assert_clean(library):
    assert_array_equal(library.spectra, SPECTRA, strict=True)
    assert_allclose(library.wavelengths, WAVELENGTHS)
    assert library.names == ("grass", "sand")


@pytest.mark.parametrize("kind", TABLES)
def test_wavelength_tables(tmp_path, kind):
    (tmp_path / "bands.txt").write_bytes(TABLES[kind])
    assert_allclose(io.read_wavelengths(tmp_path / "bands.txt"), WAVELENGTHS)


def test_widths_may_have_a_unit_of_their_own(tmp_path):
    (tmp_path / "bands.csv").write_text("centre_um,fwhm_nm\n0.4,9\n0.5,10\n")
    assert_allclose(read_bands(tmp_path / "bands.csv"), [[400, 500], [9, 10]])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "empty"),
        ("400\n5oo\n600\n700", "line 2: '5oo'"),
        ("band,nm\n1,#REF!\n2,500\n3,600", "line 2: '#REF!'"),
        ("nm,fwhm\n#REF!,9\n500,9\n600,9", "line 2: '#REF!'"),
        ("400,5\n410,5\n420,5", "decimal comma"),
        ("0.4\n0.5\n600\n700", "mix units"),
        ("index,class\n0,1\n1,1\n2,1\n3,2", "no column of wavelengths"),
        ("wavelength,fwhm\n400,9\n,9\n600,9", "missing"),
    ],
)
def test_unclear_tables_are_refused(tmp_path, text, cause):
    (tmp_path / "bands.csv").write_text(text)
    with pytest.raises(UserError, match=cause):
        io.read_wavelengths(tmp_path / "bands.csv")


@pytest.mark.parametrize("kind", LIBRARIES)
def test_csv_libraries(tmp_path, kind):
    (tmp_path / "x.csv").write_text(LIBRARIES[kind], encoding="utf-8-sig")
    assert_clean(io.read_library(tmp_path / "x.csv"))


def test_spectra_may_be_titled_with_numbers(tmp_path):
    (tmp_path / "x.csv").write_text(LIBRARIES["columns"].replace("grass,sand", "101,102"))
    library = io.read_library(tmp_path / "x.csv")
    assert library.names == ("101", "102")
    assert_array_equal(library.spectra, SPECTRA)


def test_an_envi_library_loses_the_records_that_are_not_spectra(tmp_path):
    np.vstack([np.ones((2, 3)), DELETED, np.ones(3)]).astype("<f4").tofile(tmp_path / "x.sli")
    (tmp_path / "x.hdr").write_text(
        "ENVI\nsamples = 3\nlines = 5\nbands = 1\ndata type = 4\n"
        "file type = ENVI Spectral Library\nwavelength = {0.4005, 0.5, 1.20025}\n"
        "spectra names = {Wavelengths (um), Resolution (um), grass, sand, error bars}"
    )
    assert_clean(io.read_library(tmp_path / "x.sli"))
    with pytest.raises(UserError, match="spectral library"):
        io.read(tmp_path / "x.sli")


@pytest.mark.parametrize("matrix", [DELETED, DELETED.T])
def test_a_matlab_library_in_either_orientation(tmp_path, matrix):
    names = np.array(["grass", "sand"], object)
    scipy.io.savemat(tmp_path / "x.mat", {"M": matrix, "wavelength": WAVELENGTHS, "names": names})
    assert_clean(io.read_library(tmp_path / "x.mat"))


def test_a_splib07_folder(tmp_path):
    def record(name, title, values):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text("\n".join([f" splib07a Record=7: {title}", *map(str, values)]))

    record("splib07a_Wavelengths_A.txt", "Wavelengths A", np.divide(WAVELENGTHS, 1000))
    record("splib07a_Bandpass_A.txt", "Bandpass (FWHM) A", [0.01] * 3)
    record("Chapter/a.txt", "grass", DELETED[0])
    record("Chapter/b.txt", "sand", DELETED[1])
    record("errorbars/b.txt", "sand", [0.01] * 3)
    assert_clean(io.read_library(tmp_path))
    assert_clean(io.read_library(tmp_path / "Chapter"))
    record("Chapter/c.txt", "snow", [0.9, 0.7])
    with pytest.raises(UserError, match="2 channels"):
        io.read_library(tmp_path)
    record("splib07a_Wavelengths_B.txt", "Wavelengths B", [0.45, 0.55])
    assert_allclose(io.read_library(tmp_path).resample([500])[1:], [[0.5], [0.8]], rtol=1e-6)


def test_resampling_goes_by_wavelength_over_valid_channels():
    library = io.Library(SPECTRA, np.array([600.0, 500, 400]), ("grass", "sand"))
    assert_allclose(library.resample([450, 700]), [[0.25, 0.1], [0.55, 0.4]], rtol=1e-6)
    with pytest.raises(UserError, match="no wavelengths"):
        io.Library(SPECTRA, None, library.names).resample([450])


def test_a_library_in_counts_may_number_its_bands(tmp_path, caplog):
    (tmp_path / "x.csv").write_text("band,grass,sand\n1,400,900\n2,500,950\n3,600,990\n")
    library = io.read_library(tmp_path / "x.csv", reflectance=False)
    assert library.wavelengths is None and library.names == ("grass", "sand")
    assert_allclose(library.spectra, [[400, 500, 600], [900, 950, 990]])
    assert "too large" not in caplog.text
