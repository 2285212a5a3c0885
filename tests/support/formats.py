"""A small recording, and writers that save any recording in each format."""

import gzip
import struct

import edfio
import h5py
import mne
import numpy as np
import pandas as pd
import scipy.io

from rolandic.data.recording import Event, Recording

CHANNELS = ("C3", "Cz", "C4")


def small_recording(labels=("left", "right"), n_trials=4, sfreq=100.0, seed=0, channels=CHANNELS):
    """A cue every 5 s. One class has a rhythm on the first channel, the other on the last."""
    rng = np.random.default_rng(seed)
    signal = rng.normal(0, 10, (len(channels), round((5 * n_trials + 1) * sfreq)))
    events = tuple(Event(1.0 + 5 * trial, labels[trial % 2]) for trial in range(n_trials))
    rhythm = 30 * np.sin(2 * np.pi * 12 * np.arange(round(4 * sfreq)) / sfreq)
    for trial, event in enumerate(events):
        start = round(event.onset * sfreq)
        signal[-(trial % 2), start : start + len(rhythm)] += rhythm
    kinds = ("eeg",) * len(channels)
    return Recording(signal.astype(np.float32), sfreq, channels, kinds, "small", events)


def event_pairs(recording):
    return [(round(event.onset, 4), event.label) for event in recording.events]


def to_raw(recording):
    info = mne.create_info(list(recording.channels), recording.sfreq, list(recording.kinds))
    raw = mne.io.RawArray(recording.signal.astype(float) * 1e-6, info, verbose="error")
    onsets, labels = [e.onset for e in recording.events], [e.label for e in recording.events]
    return raw.set_annotations(mne.Annotations(onsets, 0, labels))


def cut_trials(recording):
    """(trials, channels, times) from 0 to 4 s, and their labels."""
    starts = [round(event.onset * recording.sfreq) for event in recording.events]
    n_times = round(4 * recording.sfreq) + 1
    trials = np.stack([recording.signal[:, start : start + n_times] for start in starts])
    return trials, np.array([event.label for event in recording.events])


def to_frame(recording):
    frame = pd.DataFrame(recording.signal.T, columns=list(recording.channels))
    frame.insert(0, "time", np.arange(recording.n_samples) / recording.sfreq)
    markers = {round(event.onset * recording.sfreq): event.label for event in recording.events}
    return frame.assign(marker=pd.Series(markers))


def write_edf(path, recording, extra=(), unit="uV"):
    is_bdf = path.suffix == ".bdf"
    kind, signal = (edfio.Bdf, edfio.BdfSignal) if is_bdf else (edfio.Edf, edfio.EdfSignal)
    signals = [
        signal(samples.astype(float), recording.sfreq, label=name, physical_dimension=unit)
        for name, samples in zip(recording.channels, recording.signal, strict=True)
    ]
    notes = [edfio.EdfAnnotation(event.onset, None, event.label) for event in recording.events]
    path.parent.mkdir(parents=True, exist_ok=True)
    kind([*signals, *extra], annotations=notes).write(path)


def export(path, recording):
    mne.export.export_raw(path, to_raw(recording), verbose="error")


def write_fif(path, recording):
    to_raw(recording).save(path, buffer_size_sec=1, verbose="error")


def write_epochs(path, recording):
    raw = to_raw(recording)
    epochs = mne.Epochs(raw, tmin=0, tmax=4, baseline=None, preload=True, verbose="error")
    if path.suffix == ".set":
        epochs.export(path, verbose="error")
    else:
        epochs.save(path, verbose="error")


def write_table(path, recording):
    separator = "\t" if path.suffix == ".tsv" else ","
    to_frame(recording).to_csv(path, sep=separator, index=False, float_format="%.5f")


def write_openbci(path, recording):
    """As version 5 of the GUI does, with the events in a table beside it."""
    names = [f"EXG Channel {row}" for row in range(len(recording.channels))]
    lines = [
        *("%OpenBCI Raw EXG Data", f"%Number of channels = {len(names)}"),
        *(f"%Sample Rate = {recording.sfreq:g} Hz", "%Board = OpenBCI_GUI$BoardCytonSerial"),
        ", ".join(["Sample Index", *names, "Other", "Timestamp", "Timestamp (Formatted)"]),
    ]
    for row, values in enumerate(recording.signal.T.tolist()):
        stamp = 1.7e9 + row // 10 * 10 / recording.sfreq
        cells = [f"{row % 256}.0", *(f"{v:.5f}" for v in values), "192.0", f"{stamp:.3f}"]
        lines.append(", ".join([*cells, "2023-11-14 22:13:20.000"]))
    path.write_text("\n".join(lines) + "\n")
    table = pd.DataFrame([(e.onset, e.label) for e in recording.events], columns=["onset", "label"])
    table.to_csv(path.with_name(f"{path.stem}_events.csv"), index=False)


def trial_arrays(recording):
    trials, labels = cut_trials(recording)
    names = np.array(recording.channels)
    return {"X": trials, "y": labels, "sfreq": recording.sfreq, "ch_names": names}


def write_npz(path, recording):
    np.savez_compressed(path, **trial_arrays(recording))


def write_mat(path, recording):
    arrays = trial_arrays(recording)
    arrays["X"] = arrays["X"].transpose(1, 2, 0)
    scipy.io.savemat(path, arrays, do_compression=True)


def mat73(path):
    """An open HDF5 file with the header by which MATLAB 7.3 is known."""
    h5py.File(path, "w", userblock_size=512).close()
    with path.open("rb+") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    return h5py.File(path, "r+")


def write_mat73(path, recording):
    with mat73(path) as file:

        def put(name, values, matlab_class):
            file[name] = np.atleast_2d(values).T
            file[name].attrs["MATLAB_class"] = np.bytes_(matlab_class)
            return file[name].ref

        for name, value in trial_arrays(recording).items():
            if np.asarray(value).dtype.kind != "U":
                put(name, value, "double")
                continue
            cells = [
                put(f"#refs#/{name}{index}", np.array([*map(ord, text)], np.uint16), "char")
                for index, text in enumerate(value)
            ]
            put(name, np.array(cells, h5py.ref_dtype), "cell")


def write_gdf(path, recording):
    """GDF 2 with float samples in records of 1 s, and the standard's codes for left and right."""
    n, rate = len(recording.channels), round(recording.sfreq)
    header = bytearray(b"GDF 2.10".ljust(256, b"\0"))
    struct.pack_into("<H", header, 184, 1 + n)
    struct.pack_into("<qIIH", header, 236, recording.n_samples // rate, 1, 1, n)
    header += b"".join(name.encode().ljust(16) for name in recording.channels) + bytes(86 * n)
    header += np.full(n, 4275, "<u2").tobytes() + np.repeat([-1.0, 1, -1, 1], n).tobytes()
    header += bytes(80 * n) + np.repeat([rate, 16], n).astype("<u4").tobytes() + bytes(32 * n)
    records = recording.signal.reshape(n, -1, rate).swapaxes(0, 1).astype("<f4").tobytes()
    events = b"\x01" + len(recording.events).to_bytes(3, "little") + struct.pack("<f", rate)
    events += np.array([round(e.onset * rate) + 1 for e in recording.events], "<u4").tobytes()
    codes = [{"left": 769, "right": 770}[event.label] for event in recording.events]
    path.write_bytes(header + records + events + np.array(codes, "<u2").tobytes())


def xdf_chunk(tag, stream, content):
    body = struct.pack("<HI", tag, stream) + content
    return struct.pack("<BI", 4, len(body)) + body


def xdf_stream(number, name, times, values, sfreq=0.0, channels=(), unit="microvolts"):
    """Numbers (samples, channels) make a signal; a list of texts makes a marker stream."""
    is_text = isinstance(values, list)
    described = "".join(
        f"<channel><label>{c}</label><unit>{unit}</unit></channel>" for c in channels
    )
    header = (
        f"<info><name>{name}</name><type>{'Markers' if is_text else 'EEG'}</type>"
        f"<channel_count>{1 if is_text else values.shape[1]}</channel_count>"
        f"<nominal_srate>{sfreq}</nominal_srate>"
        f"<channel_format>{'string' if is_text else 'float32'}</channel_format>"
        f"<desc><channels>{described}</channels></desc></info>"
    )
    samples = [
        struct.pack("<Bd", 8, time)
        + (bytes([1, len(v.encode())]) + v.encode() if is_text else v.astype("<f4").tobytes())
        for time, v in zip(times, values, strict=True)
    ]
    groups = [samples[start : start + 100] for start in range(0, len(samples), 100)]
    chunks = [xdf_chunk(3, number, bytes([1, len(group)]) + b"".join(group)) for group in groups]
    return xdf_chunk(2, number, header.encode()) + b"".join(chunks)


def write_xdf(path, recording):
    times = 5000 + np.arange(recording.n_samples) / recording.sfreq
    onsets = [5000 + event.onset for event in recording.events]
    content = (
        b"XDF:"
        + xdf_stream(1, "cues", onsets, [event.label for event in recording.events])
        + xdf_stream(2, "amp", times, recording.signal.T, recording.sfreq, recording.channels)
    )
    path.write_bytes(gzip.compress(content, 1) if path.suffix == ".xdfz" else content)


CONTINUOUS = {
    "run.edf": write_edf,
    "run.bdf": write_edf,
    "run.gdf": write_gdf,
    "run.vhdr": export,
    "run.set": export,
    "run_raw.fif": write_fif,
    "run_raw.fif.gz": write_fif,
    "run.xdf": write_xdf,
    "run.xdfz": write_xdf,
    "run.csv": write_table,
    "run.tsv": write_table,
    "run.txt": write_openbci,
}
READY_CUT = {
    "run-epo.fif": write_epochs,
    "epochs.set": write_epochs,
    "run.npz": write_npz,
    "run.mat": write_mat,
    "run73.mat": write_mat73,
}
WRITERS = CONTINUOUS | READY_CUT


def written(folder, name, recording=None):
    folder.mkdir(parents=True, exist_ok=True)
    WRITERS[name](folder / name, recording or small_recording())
    return folder / name
