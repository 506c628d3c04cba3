"""Files in each binary format, written from the formats' descriptions."""

import struct

import h5py
import numpy as np
import scipy.io
import scipy.sparse

COUNTS = np.random.default_rng(0).integers(-3000, 3000, (40, 3))  # of microvolts
NAMES, RATE = ["Fz", "Cz", "Pz"], 20


def edf(path, *, width=2):
    """With three bytes for a sample, it is BDF."""
    fields = [("", 160), ("01.01.24", 8), ("12.00.00", 8), (1024, 8), ("", 44), (2, 8), (1, 8), (3, 4)]
    each = [("", 80), ("uV", 8), *[(-32768, 8), (32767, 8)] * 2, ("", 80), (RATE, 8), ("", 32)]
    fields += [*((name, 16) for name in NAMES), *(field for field in each for _ in NAMES)]
    header = "".join(str(value).ljust(size) for value, size in fields).encode()
    records = COUNTS.reshape(2, RATE, 3).transpose(0, 2, 1).ravel().tolist()
    samples = b"".join(count.to_bytes(width, "little", signed=True) for count in records)
    path.write_bytes((b"0       " if width == 2 else b"\xffBIOSEMI") + header + samples)


def brainvision(path, samples="samples.eeg"):
    lines = ["Brain Vision Data Exchange Header File Version 1.0", "[Common Infos]", f"DataFile={samples}"]
    lines += [
        "MarkerFile=marks.vmrk",
        "DataFormat=BINARY",
        "DataOrientation=MULTIPLEXED",
        "NumberOfChannels=3",
    ]
    lines += [f"SamplingInterval={10**6 // RATE}", "[Binary Infos]", "BinaryFormat=INT_16", "[Channel Infos]"]
    path.write_text("\n".join([*lines, *(f"Ch{k}={name},,1,uV" for k, name in enumerate(NAMES, 1)), ""]))
    marks = "Brain Vision Data Exchange Marker File, Version 1.0\n[Common Infos]\n[Marker Infos]\n"
    path.with_name("marks.vmrk").write_text(marks)
    COUNTS.astype("<i2").tofile(path.parent / samples)


def eeglab(path, samples=None):
    fields = {
        "data": samples or COUNTS.T * 1.0,
        "nbchan": 3.0,
        "pnts": 40.0,
        "trials": 1.0,
        "srate": float(RATE),
    }
    fields |= {
        "xmin": 0.0,
        "event": [],
        "chanlocs": np.array([(name,) for name in NAMES], [("labels", object)]),
    }
    scipy.io.savemat(path, {"EEG": fields}, appendmat=False)
    if samples:
        COUNTS.astype("<f4").tofile(path.parent / samples)


def nwb(path):
    with h5py.File(path, "w") as file:
        file.attrs["nwb_version"] = "2.7.0"
        file.create_dataset("acquisition/lfp/data", data=COUNTS).attrs["conversion"] = 1e-6
        file.create_dataset("acquisition/lfp/starting_time", data=0.0).attrs["rate"] = float(RATE)
        file["general/electrodes/position"] = np.eye(3)


def mat_73(path, variables):
    def write(group, name, value):
        if isinstance(value, dict):
            item, kind = group.create_group(name), "struct"
            for key, inner in value.items():
                write(item, key, inner)
        elif scipy.sparse.issparse(value):
            item, kind = group.create_group(name), "double"
            item.attrs["MATLAB_sparse"] = value.shape[0]
            item["data"], item["ir"], item["jc"] = value.data, value.indices, value.indptr
        elif isinstance(value, np.ndarray) and value.dtype == object:
            cells = [
                [write(group.file.require_group("#refs#"), f"{name}{k}", cell).ref]
                for k, cell in enumerate(value)
            ]
            item, kind = group.create_dataset(name, data=cells, dtype=h5py.ref_dtype), "cell"
        elif isinstance(value, str):
            item, kind = (
                group.create_dataset(name, data=np.uint16([[ord(letter)] for letter in value])),
                "char",
            )
        else:
            item, kind = group.create_dataset(name, data=np.atleast_2d(value).T), "double"
        item.attrs["MATLAB_class"] = np.bytes_(kind)
        return item

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            write(file, name, value)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\x02IM")


def append_matlab_string(path):
    """An object of one of MATLAB's own classes, which SciPy cannot list."""

    def element(kind, content):
        return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)

    inner = element(6, struct.pack("<II", 13, 0)) + element(5, struct.pack("<ii", 6, 1)) + element(1, b"")
    inner += element(6, struct.pack("<6I", 0xDD000000, 2, 1, 1, 1, 1))
    words = b"".join(element(1, word) for word in (b"subject", b"MCOS", b"string"))
    with path.open("ab") as file:
        file.write(element(14, element(6, struct.pack("<II", 17, 0)) + words + element(14, inner)))


def cells(*items):
    array = np.empty(len(items), object)
    for k, item in enumerate(items):
        array[k] = item
    return array
