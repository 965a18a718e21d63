"""What microscopes' headers are believed on, and what is said of an image before a run."""

import struct
from dataclasses import replace
from types import SimpleNamespace
from xml.etree import ElementTree

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st

import napari_pesc as pesc
from napari_pesc import io
from napari_pesc.io import _history
from napari_pesc.io._optics import stated_optics
from napari_pesc.io.psf_choice import choose_psf
from napari_pesc.psf._optics import checked

PIXELS = np.arange(5 * 8 * 8, dtype="u2").reshape(5, 8, 8)
CONFOCAL = 'AcquisitionMode="LaserScanningConfocalMicroscopy" EmissionWavelength="580"'
LENS = pesc.psf.Optics(na=1.4, wavelength=0.52, immersion_index=1.515, modality="widefield")


def said(image):
    return " ".join(image.assumed)


def ome(path, channel, instrument="", z_step=0.2):
    xml = (
        f'<?xml version="1.0"?><OME><Instrument ID="Instrument:0">{instrument}'
        '<Objective ID="Objective:0" LensNA="1.3" NominalMagnification="63" Immersion="Oil"/>'
        '</Instrument><Image><Pixels DimensionOrder="XYZCT" Type="uint16" SizeX="8" SizeY="8" '
        f'SizeZ="5" SizeC="1" SizeT="1" PhysicalSizeX="0.1" PhysicalSizeY="0.1" '
        f'PhysicalSizeZ="{z_step}"><Channel {channel}/><TiffData/></Pixels></Image></OME>'
    )
    tifffile.imwrite(path, PIXELS, description=xml, metadata=None)
    return io.read(path)


@pytest.mark.parametrize(
    ("instrument", "channel", "airy_units"),
    [
        # An SP8's own file gives 93.37 um as 0.9076 Airy units at this lens and wavelength.
        ('<Microscope Manufacturer="Leica" Model="TCS SP8"/>', CONFOCAL, 0.9076),
        ('<Detector Model="Nikon A1"/>', CONFOCAL, 2.723),
        ("", 'AcquisitionMode="SpinningDiskConfocal" EmissionWavelength="580"', 2.723),
        ('<Microscope Manufacturer="Zeiss" Model="LSM 880"/>', CONFOCAL, None),
        ("", CONFOCAL, None),
    ],
)
def test_a_physical_pinhole_needs_a_known_scan_head(tmp_path, instrument, channel, airy_units):
    image = ome(tmp_path / "a.ome.tif", f'{channel} PinholeSize="93.37"', instrument)
    assert image.optics[0].pinhole == pytest.approx(airy_units, abs=1e-3)
    assert ("pinhole of 93.4 µm is left out" in said(image)) == (airy_units is None)


def nikon(flags, **changes):
    pytest.importorskip("nd2")
    from napari_pesc.io._formats.nd2 import _optics

    microscope = {
        **{"objectiveMagnification": 20, "objectiveNumericalAperture": 0.75, "objectiveName": ""},
        **{"immersionRefractiveIndex": 1, "zoomMagnification": 1, "pinholeDiameterUm": 50},
    }
    channel = SimpleNamespace(
        microscope=SimpleNamespace(modalityFlags=flags, **microscope | changes),
        channel=SimpleNamespace(emissionLambdaNm=520, excitationLambdaNm=488),
    )
    return _optics(channel, "")


def test_a_spinning_disks_pinhole_is_kept():
    disk, airy_disk = ["camera", "spinningDiskConfocal"], 20 * 1.22 * 0.52 / 0.75
    assert nikon(disk).optics.pinhole == pytest.approx(50 / airy_disk)
    assert nikon(disk, zoomMagnification=1.5).optics.pinhole == pytest.approx(50 / 1.5 / airy_disk)
    scanned = nikon(["laserScanConfocal"], zoomMagnification=4).optics
    assert scanned.pinhole == pytest.approx(50 / airy_disk)
    optics, doubts = nikon([*disk, "sora"])
    assert optics.pinhole is None
    assert "pinhole" in doubts[0]


@pytest.mark.parametrize(
    ("na", "name", "index"), [(1.2, "Apo VC 60x WI", 1.333), (1.45, "100x", 1.518), (1.2, "", None)]
)
def test_an_index_below_the_na_is_not_believed(na, name, index):
    optics, doubts = nikon(["camera"], objectiveNumericalAperture=na, objectiveName=name)
    assert optics.immersion_index == index
    assert f"index of 1 is impossible with an NA of {na}" in doubts[0]


@given(
    na=st.floats(0.1, 3),
    immersion_index=st.floats(0, 3),
    excitation_nm=st.floats(350, 1300),
    pinhole_airy=st.floats(0.1, 100),
    mode=st.sampled_from(["", "confocal", "spinning disk", "sted", "multiphoton"]),
)
def test_whatever_a_file_states_is_possible_once_read(**values):
    optics = stated_optics(emission_nm=520, **values).optics
    assert (optics.na is None) == (values["na"] > 1.7)
    if optics.na:
        checked(optics, 2)


def test_an_infrared_laser_above_the_emission_is_two_photons(tmp_path):
    image = ome(tmp_path / "a.ome.tif", f'{CONFOCAL} ExcitationWavelength="920"')
    assert (image.optics[0].modality, image.optics[0].excitation) == ("two-photon", 0.92)


def leica_scan(lasers, sted=0, band=(650, 700)):
    sources = "".join(
        f'<Aotf LightSourceName="{name}"><LaserLineSetting LaserLine="{line}" '
        f'IntensityDev="{power}"/></Aotf>'
        for name, line, power in lasers
    )
    window = '<MultiBand Channel="1" LeftWorld="{}" RightWorld="{}"/>'.format(*band) if band else ""
    return (
        f'<ATLConfocalSettingDefinition IsSTEDActive="{sted}" NumericalAperture="1.4" '
        'PinholeAiry="1" StagePosX="0.035" StagePosY="-0.01">'
        f"<AotfList>{sources}</AotfList><Spectro>{window}</Spectro><DetectorList><Detector "
        'Channel="1" IsActive="1"/></DetectorList></ATLConfocalSettingDefinition>'
    )


def leica(path, hardware, channels=1, tiles=()):
    pytest.importorskip("liffile")
    size = 64 * channels * max(len(tiles), 1)
    sides = [(1, 8, 1), (2, 8, 8), *[(10, len(tiles), 64 * channels)] * bool(tiles)]
    xml = (
        '<LMSDataContainerHeader Version="2"><Element Name="project"><Children><Element Name="a">'
        "<Data><Image><ImageDescription><Channels>"
        + "".join(
            f'<ChannelDescription DataType="0" ChannelTag="0" Resolution="8" BytesInc="{64 * c}" '
            'BitInc="0" Min="0" Max="255" Unit="" LUTName="Red" IsLUTInverted="0" '
            'NameOfMeasuredQuantity=""/>'
            for c in range(channels)
        )
        + "</Channels><Dimensions>"
        + "".join(
            f'<DimensionDescription DimID="{axis}" NumberOfElements="{count}" Origin="0" '
            f'Length="7e-7" Unit="m" BitInc="0" BytesInc="{stride}"/>'
            for axis, count, stride in sides
        )
        + f'</Dimensions></ImageDescription><Attachment Name="HardwareSetting">{hardware}'
        + '</Attachment><Attachment Name="TileScanInfo">'
        + "".join(f'<Tile PosX="{x}" PosY="0.002"/>' for x in tiles)
        + f'</Attachment></Image></Data><Memory Size="{size}" MemoryBlockID="M"/></Element>'
        "</Children></Element></LMSDataContainerHeader>"
    )
    head = struct.pack("<IIBI", 0x70, 2 * len(xml) + 5, 0x2A, len(xml)) + xml.encode("utf-16-le")
    block = struct.pack("<IIBQBI", 0x70, 16, 0x2A, size, 0x2A, 1) + "M".encode("utf-16-le")
    path.write_bytes(head + block + bytes(size))
    return io.read(path)


WHITE = ("SuperContVisible", 561, 5)


@pytest.mark.parametrize(
    ("scan", "expected"),
    [
        (leica_scan([WHITE]), ("confocal", 0.561, None)),
        (leica_scan([WHITE], sted=1), ("sted", 0.561, None)),
        (leica_scan([WHITE, ("STED 1", 592, 30)], sted=1), ("sted", 0.561, 0.592)),
        (leica_scan([WHITE, ("STED 3", 775, 0)], sted=1), ("confocal", 0.561, None)),
        (leica_scan([("MP", 920, 9)]), ("two-photon", 0.92, None)),
        (leica_scan([("MP", 750, 9)], band=None), ("two-photon", 0.75, None)),
        (leica_scan([("SuperContVisible", 730, 9)], band=(750, 800)), ("confocal", 0.73, None)),
    ],
    ids=["confocal", "sted", "its beam", "beam off", "two photons", "no band", "far red"],
)
def test_leicas_modalities(tmp_path, scan, expected):
    (optics,) = leica(tmp_path / "a.lif", scan).optics
    assert (optics.modality, optics.excitation, optics.depletion) == expected


def test_each_step_of_a_leica_sequence_has_its_own_modality(tmp_path):
    steps = [leica_scan([WHITE, ("STED 3", 775, power)], sted=1) for power in (0, 40)]
    listed = f"<LDM_Block_Sequential_List>{''.join(steps)}</LDM_Block_Sequential_List>"
    hardware = f"{steps[1]}<LDM_Block_Sequential>{listed}</LDM_Block_Sequential>"
    image = leica(tmp_path / "a.lif", hardware, channels=2)
    assert [optics.modality for optics in image.optics] == ["confocal", "sted"]


def test_leicas_stage_positions(tmp_path):
    (single,) = leica(tmp_path / "a.lif", leica_scan([WHITE])).stage_positions
    assert single == pytest.approx((35000, -10000, None, "um"))
    tiled = leica(tmp_path / "b.lif", leica_scan([WHITE]), tiles=(0.001, 0.0015))
    assert (tiled.axes, [place.x for place in tiled.stage_positions]) == ("RYX", [1000, 1500])


def flat(**fields):
    return io.Image(PIXELS[0], "YX", (0.06, 0.06), ("um", "um"), optics=[LENS], **fields)


@pytest.mark.parametrize(
    "fields", [{"transmitted": (True,)}, {"assumed": (_history.PROCESSED_AIRYSCAN,)}]
)
def test_optics_that_are_not_the_images_blur_are_used_only_when_asked(fields):
    assert choose_psf(flat(), "auto").psf == LENS
    choice = choose_psf(flat(**fields), "auto")
    assert choice.psf == "auto"
    assert "estimated from the image alone" in choice.notes[0]
    asked = choose_psf(flat(**fields), "auto", optics={"na": 1.3})
    assert asked.psf == replace(LENS, na=1.3)
    assert "used as asked" in asked.notes[-1]


@pytest.mark.parametrize(
    ("channel", "steps", "phases", "note"),
    [
        ("<ChannelType>AiryScanRawSr</ChannelType>", "", 32, _history.RAW_AIRYSCAN),
        (
            "<ChannelType>AiryScanFast3D</ChannelType>",
            "<Airyscan/>",
            1,
            _history.PROCESSED_AIRYSCAN,
        ),
        ("<AcquisitionMode>StructuredIllumination</AcquisitionMode>", "", 5, _history.RAW_SIM),
        (
            "<AcquisitionMode>StructuredIllumination</AcquisitionMode>",
            "",
            1,
            _history.PROCESSED_SIM,
        ),
        ("<AcquisitionMode>WideField</AcquisitionMode>", "<PSF/>", 1, ""),
    ],
    ids=["raw airyscan", "airyscan", "raw sim", "sim", "widefield"],
)
def test_zeiss_names_its_raw_and_processed_data(channel, steps, phases, note):
    pytest.importorskip("pylibCZIrw")
    from napari_pesc.io._formats.czi import _history_of

    root = ElementTree.fromstring(
        f"<Metadata><Information><Processing>{steps}</Processing><Image><Dimensions><Channels>"
        f"<Channel>{channel}</Channel></Channels></Dimensions></Image></Information></Metadata>"
    )
    assert "".join(_history_of(root, phases)) == note


def test_real_processed_files_say_so(data):
    pytest.importorskip("pylibCZIrw")
    airyscan = io.read(data / "formats/zeiss_airyscan_processed.czi", series=1, lazy=True)
    assert airyscan.assumed == (_history.PROCESSED_AIRYSCAN,)
    assert airyscan.optics[0].pinhole == 0.2
    assert airyscan.stage_positions == ((-7512.8, 7132.4, 4016.68, "um"),)
    assert io.read(data / "formats/toxo_deconvolved.dv").assumed == (_history.DECONVOLVED,)


@pytest.mark.parametrize(
    ("title", "repeats", "note"),
    [(b"IMGCORR", 1, ""), (b"DECON3D: 4", 1, _history.DECONVOLVED), (b"", 5, _history.RAW_SIM)],
    ids=["raw", "deconvolved", "sim"],
)
def test_deltavisions_history(tmp_path, title, repeats, note):
    mrc = pytest.importorskip("mrc")
    path = tmp_path / "a.dv"
    mrc.save(np.zeros((15, 8, 8), "u2"), str(path))
    content = bytearray(path.read_bytes())
    planes = np.zeros((15, 40), "<f4")  # 8 integers, then the sensor, the time, x, y and z
    planes[:, 10], planes[:, 12] = -250, np.arange(15) // repeats
    struct.pack_into("<i", content, 92, planes.nbytes)
    struct.pack_into("<2h", content, 128, 8, 32)
    content[304 : 304 + len(title)] = title
    path.write_bytes(content[:1024] + planes.tobytes() + content[1024:])
    image = io.read(path)
    assert (said(image), image.stage_positions) == (note, ((-250, 0, 0, "um"),))


@pytest.mark.parametrize(
    ("name", "note"),
    [
        ("cell_R3D_D3D", _history.DECONVOLVED),
        ("cell_cmle_ch00", _history.DECONVOLVED),
        ("cell_SIR_ALX", _history.PROCESSED_SIM),
        ("cell-Airyscan Processing-01", _history.PROCESSED_AIRYSCAN),
        ("cell_SIRT1_R3D", ""),
        ("cell_SiR-actin", ""),
    ],
)
def test_a_converted_file_is_known_by_the_ending_of_its_name(tmp_path, name, note):
    assert said(ome(tmp_path / f"{name}.ome.tif", CONFOCAL)) == note


def test_sim_in_ome_tiff_is_named(tmp_path):
    mode = 'AcquisitionMode="StructuredIllumination" EmissionWavelength="520"'
    image = ome(tmp_path / "a.ome.tif", mode)
    assert "SIM" in said(image)
    assert choose_psf(image, "auto").psf == "auto"


def test_an_otf_is_not_taken_for_a_psf(tmp_path):
    otf = np.fft.fft2(pesc.psf.gaussian((1, 1)))
    with pytest.raises(pesc.InputError, match="complex, as an OTF is"):
        choose_psf(flat(), io.Image(otf, "YX"))
    with pytest.warns(pesc.PescWarning, match="named like an OTF"):
        choose_psf(flat(), io.Image(np.fft.fftshift(abs(otf)), "YX", name="60x_OTF.tif"))
    (tmp_path / "60x.otf").write_bytes(bytes(1024))
    with pytest.raises(pesc.InputError, match="is an OTF"):
        io.read(tmp_path / "60x.otf")


def test_a_stack_that_runs_downwards_keeps_its_step(tmp_path):
    assert ome(tmp_path / "a.ome.tif", CONFOCAL, z_step=-0.3).spacing[0] == 0.3
    described = {"axes": "ZYX", "unit": "um", "spacing": -0.3}
    tifffile.imwrite(tmp_path / "b.tif", PIXELS, imagej=True, metadata=described)
    assert io.read(tmp_path / "b.tif").spacing[0] == 0.3
