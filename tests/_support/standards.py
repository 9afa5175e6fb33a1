"""CPHD and SICD files of simulated points, written with sarkit alone, and the faults that its checkers find."""

import datetime

import lxml.etree
import numpy as np
import pytest

from physics import C, half_path, line

skcphd = pytest.importorskip("sarkit.cphd")
sksicd = pytest.importorskip("sarkit.sicd")
wgs84 = pytest.importorskip("sarkit.wgs84")

PLACE = (-33.9, 151.2, 740.0)
AXES = np.stack([wgs84.east(PLACE), wgs84.north(PLACE), wgs84.up(PLACE)])
POINTS = np.array([[6.0, -4.0, 0.0], [-9.0, 7.5, 0.0]])
CARRIER, BANDWIDTH = 9.6e9, 200e6
NAMESPACES = {
    "1.0.1": "http://api.nsgreg.nga.mil/schema/cphd/1.0.1",
    "1.1.0": "http://api.nsgreg.nga.mil/schema/cphd/1.1.0",
}


def ecef(points):
    return wgs84.geodetic_to_cartesian(PLACE) + np.asarray(points) @ AXES


def vectors(pulses=64, samples=64, domain="FX", rx_shift=(0.002, 0, 0), srp_travel=0.0, hop=0.0, **changes):
    """Per-vector parameters in the local frame. The band fills four fifths of the samples."""
    tx, wobble = line((-30, -3000, 1500), (40, -3010, 1500), pulses), hop * np.sin(np.arange(pulses))
    values = {
        "TxTime": np.arange(pulses) / 100,
        "TxPos": tx,
        "RcvPos": tx + rx_shift,
        "TxVel": np.gradient(tx, 0.01, axis=0),
        "RcvVel": np.gradient(tx, 0.01, axis=0),
        "SRPPos": line((1 - srp_travel, 2, 0), (1 + srp_travel, 2 + srp_travel / 4, 0), pulses),
        "FX1": CARRIER - BANDWIDTH / 2 + 4e6 * wobble,
        "FX2": CARRIER + BANDWIDTH / 2 + 4e6 * wobble,
        "TOA1": -0.1e-6,
        "TOA2": 0.1e-6,
        "AmpSF": 1.0,
    } | dict.fromkeys(("aFDOP", "aFRR1", "aFRR2"), 0.0)
    if domain == "FX":
        step = 1.25 * BANDWIDTH / samples * (1 + 0.02 * wobble)
        values |= {"SCSS": step, "SC0": CARRIER - step * samples / 2 + 3e6 * wobble}
    else:
        step = 1 / (1.25 * BANDWIDTH) * (1 + 0.02 * wobble)
        values |= {"SCSS": step, "SC0": -step * samples / 2 + 7.3e-9 * (1 + wobble)}
    values |= changes
    return {name: np.broadcast_to(v, (pulses, *np.shape(v)[1:])).copy() for name, v in values.items()}


def signal_of(pvps, samples=64, domain="FX", sign=-1, points=POINTS, lit=lambda point: 1):
    """The standard's signal model. Outside the band there is rubbish."""
    axis = pvps["SC0"][:, None] + pvps["SCSS"][:, None] * np.arange(samples)
    low, high, stretch, linear, square = (pvps[name][:, None] for name in ("FX1", "FX2", "aFDOP", "aFRR1", "aFRR2"))

    def path(point, time=0.0):
        return half_path(point, pvps["TxPos"] + time * pvps["TxVel"], pvps["RcvPos"] + time * pvps["RcvVel"])[:, None]

    total, middle = 0, (low + high) / 2
    for point in points:
        delay = 2 * (path(point) - path(pvps["SRPPos"])) / C
        rate = (path(point, 1e-4) - path(pvps["SRPPos"], 1e-4) - delay * C / 2) / 1e-4
        if domain == "FX":
            turns = axis * delay * (1 + stretch) + rate * (axis - middle) * (linear + square * (axis - middle))
            total = total + lit(point) * np.exp(2j * np.pi * sign * turns)
        else:
            total = total + np.exp(2j * np.pi * sign * middle * delay) * np.sinc((high - low) * (axis - delay))
    return np.where((axis < low - 1e4) | (axis > high + 1e4), 1.5, total) if domain == "FX" else total


def write_cphd(path, channels, domain="FX", sign=-1, samples_as="CF8", version="1.1.0", area=(12, 12), edit=None):
    """`channels` maps identifiers to parameters and a signal. The image area's x runs north, and its y west."""
    first = next(iter(channels.values()))[0]
    fields, words = {}, 0
    for name, values in first.items():
        dtype = np.dtype((values.dtype, values.shape[1:]))
        fields[name], words = (
            {"Offset": words, "Size": dtype.itemsize // 8, "dtype": dtype},
            words + dtype.itemsize // 8,
        )
    stored, arrays, signal_end, pvp_end = skcphd.binary_format_string_to_dtype(samples_as), [], 0, 0
    for name, (_, signal) in channels.items():
        sizes = {"Identifier": name, "NumVectors": len(signal), "NumSamples": signal.shape[1]}
        arrays.append(sizes | {"SignalArrayByteOffset": signal_end, "PVPArrayByteOffset": pvp_end})
        signal_end, pvp_end = signal_end + signal.size * stored.itemsize, pvp_end + len(signal) * words * 8
    root = lxml.etree.Element(f"{{{NAMESPACES[version]}}}CPHD", nsmap={None: NAMESPACES[version]})
    document = skcphd.ElementWrapper(root)
    document.from_dict(
        {
            "CollectionID": {"CoreName": "Harbour", "Classification": "UNCLASSIFIED", "ReleaseInfo": "UNRESTRICTED"},
            "Global": {"DomainType": domain, "SGN": sign},
            "SceneCoordinates": {
                "IARP": {"ECF": ecef([0, 0, 0]), "LLH": PLACE},
                "ReferenceSurface": {"Planar": {"uIAX": AXES[1], "uIAY": -AXES[0]}},
                "ImageArea": {"X1Y1": [-area[1], -area[0]], "X2Y2": [area[1], area[0]]},
            },
            "Data": {"SignalArrayFormat": samples_as, "NumBytesPVP": 8 * words, "Channel": arrays},
            "Channel": {"RefChId": list(channels)[-1]},
            "PVP": fields,
        }
    )
    if edit:
        edit(document)
    with open(path, "wb") as file, skcphd.Writer(file, skcphd.Metadata(xmltree=root.getroottree())) as writer:
        for name, (pvps, signal) in channels.items():
            records = np.zeros(len(signal), skcphd.get_pvp_dtype(root.getroottree()))
            for key, values in pvps.items():
                records[key] = ecef(values) if "Pos" in key else values @ AXES if "Vel" in key else values
            scaled, samples = signal / pvps.get("AmpSF", np.ones(1))[:, None], np.zeros(signal.shape, stored)
            if stored.names:
                samples["real"], samples["imag"] = np.rint(scaled.real), np.rint(scaled.imag)
            writer.write_pvp(name, records)
            writer.write_signal(name, samples if stored.names else scaled.astype(stored))
    return path


def write_sicd(path, pixels, sign=-1, pixel_type="RE32F_IM32F", centroid=None, table=None, version="1.3.0"):
    """`pixels(row, column)`, as they are to be stored, from a radar that flies east and looks south."""
    root = lxml.etree.Element(f"{{urn:SICD:{version}}}SICD", nsmap={None: f"urn:SICD:{version}"})
    document, size = sksicd.ElementWrapper(root), dict(zip(("NumRows", "NumCols"), pixels.shape, strict=True))
    look, band = np.array([0, -0.8, -0.6]), {"ImpRespWid": 1.1, "Sgn": sign, "ImpRespBW": 0.8, "KCtr": 0}
    band |= {"DeltaK1": -0.4, "DeltaK2": 0.4}
    document.from_dict(
        {
            "CollectionInfo": {
                "CollectorName": "Test",
                "CoreName": "Harbour",
                "RadarMode": {"ModeType": "SPOTLIGHT"},
                "Classification": "UNCLASSIFIED",
            },
            "ImageData": size
            | {"PixelType": pixel_type, "FirstRow": 0, "FirstCol": 0, "FullImage": size, "SCPPixel": [20, 50]}
            | ({} if table is None else {"AmpTable": table}),
            "GeoData": {"EarthModel": "WGS_84", "SCP": {"ECF": ecef([0, 0, 0]), "LLH": PLACE}},
            "Grid": {
                "ImagePlane": "SLANT",
                "Type": "XRGYCR",
                "TimeCOAPoly": [[1.0]],
                "Row": band | {"UVectECF": look @ AXES, "SS": 1.0},
                "Col": band
                | {"UVectECF": AXES[0], "SS": 0.5, "ImpRespBW": 1.2, "DeltaK1": -0.6, "DeltaK2": 0.6}
                | ({} if centroid is None else {"DeltaKCOAPoly": centroid}),
            },
            "Timeline": {"CollectStart": datetime.datetime(2020, 2, 3, tzinfo=datetime.UTC), "CollectDuration": 2.0},
            "Position": {"ARPPoly": [ecef(-5000 * look - [100, 0, 0]), 100 * AXES[0]]},
            "RadarCollection": {
                "TxFrequency": {"Min": 9.5e9, "Max": 9.7e9},
                "TxPolarization": "V",
                "RcvChannels": {"@size": 1, "ChanParameters": [{"@index": 1, "TxRcvPolarization": "V:V"}]},
            },
            "ImageFormation": {
                "RcvChanProc": {"NumChanProc": 1, "ChanIndex": [1]},
                "TxRcvPolarizationProc": "V:V",
                "TStartProc": 0.0,
                "TEndProc": 2.0,
                "TxFrequencyProc": {"MinProc": 9.5e9, "MaxProc": 9.7e9},
                "ImageFormAlgo": "OTHER",
            }
            | dict.fromkeys(("STBeamComp", "ImageBeamComp", "AzAutofocus", "RgAutofocus"), "NO"),
        }
    )
    document["SCPCOA"] = sksicd.compute_scp_coa(root.getroottree())
    rows, columns = np.subtract(pixels.shape, 1)
    document["GeoData"]["ImageCorners"] = geodetic_of(root, [[0, 0], [0, columns], [rows, columns], [rows, 0]])[:, :2]
    security = {"security": {"clas": "R", "rel": "XX"}}
    metadata = sksicd.NitfMetadata(
        xmltree=root.getroottree(),
        file_header_part=security | {"ostaid": "test"},
        im_subheader_part=security | {"isorce": "test"},
        de_subheader_part=security,
    )
    with open(path, "wb") as file, sksicd.NitfWriter(file, metadata) as writer:
        writer.write_image(np.ascontiguousarray(pixels))
    return path


def geodetic_of(root, pixels, height=PLACE[2]):
    """sarkit's projection of rows and columns of the full image."""
    places = sksicd.rowcol_to_xrowycol(root.getroottree(), np.asarray(pixels, float))
    points, _, is_found = sksicd.image_to_constant_hae_surface(root.getroottree(), places, height, delta_hae_max=1e-3)
    assert is_found
    return wgs84.cartesian_to_geodetic(points)


def read_sicd(path):
    with open(path, "rb") as file, sksicd.NitfReader(file) as reader:
        return reader.metadata, reader.read_image()


def faults(path):
    """The errors and warnings of cphdcheck or sicdcheck, by the name of the check."""
    from sarkit import verification

    with open(path, "rb") as file:
        if path.suffix == ".cphd":
            checker = verification.CphdConsistency.from_file(file, thorough=True)
        else:
            checker = verification.SicdConsistency.from_file(file)
        checker.check()
    return {
        name: {each["severity"] for each in result["details"] if not each["passed"]}
        for name, result in checker.failures().items()
    }
